"""Analysis of UFL forms: their blocks, terms, quadrature rules and derivatives."""
