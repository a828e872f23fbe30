"""Aligned samples, files and the bundled data."""
