"""Forecasts and their evaluation, as pure functions of a path."""
