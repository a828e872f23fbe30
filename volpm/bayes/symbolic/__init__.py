"""A model at tensors: as a PyMC distribution, and as a graph."""
