"""Maximise a likelihood, and return the estimate with its derivatives."""
