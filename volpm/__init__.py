"""GARCH-type volatility models on PyTensor and PyMC."""

__version__ = "0.1.0"
