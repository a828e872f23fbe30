"""Covariances and tests, as pure functions of an estimate."""
