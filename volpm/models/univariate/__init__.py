"""A family joined to its mean and its shock law."""
