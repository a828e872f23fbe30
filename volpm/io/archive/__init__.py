"""The container of saved results."""
