"""The compiled loops as PyTensor ops, for each back end."""
