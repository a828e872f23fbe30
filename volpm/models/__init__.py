"""Declarations: families, means, shock laws and the model that joins them."""
