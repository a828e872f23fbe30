"""Models of several series."""
