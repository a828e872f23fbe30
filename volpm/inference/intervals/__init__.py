"""Intervals for the parameters, and for the next period's risk."""
