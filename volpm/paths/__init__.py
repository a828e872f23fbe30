"""Continue, simulate and forecast a model's paths."""
