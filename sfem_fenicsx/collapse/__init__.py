"""Limit analysis in plane strain, as cone programs. It knows arrays, and nothing of DOLFINx."""
