"""The soil and the loads of a sample, from the cells of the mesh to a subdivision of them."""
