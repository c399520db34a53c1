"""Cells, the order of dofs, point location and kinds of space, whatever the partition."""
