"""From a PyTensor scan to a compiled loop. Nothing here knows a model."""
