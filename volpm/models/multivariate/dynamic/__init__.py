"""Correlations that move: their recursion, their likelihood, their target and their draws."""
