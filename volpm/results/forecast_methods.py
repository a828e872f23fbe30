"""Forecasts and updates of a path."""


class ForecastMethods:
    """Forecasts and updates of a path."""
