"""Saving a fit."""


class OutputMethods:
    """Saving a fit."""
