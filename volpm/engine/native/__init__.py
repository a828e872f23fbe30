"""Routines written in plain NumPy, run as machine code."""
