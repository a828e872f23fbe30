"""A PyTensor graph as scalar nodes."""
