"""Stationarity, invertibility and responses, as pure functions of a model."""
