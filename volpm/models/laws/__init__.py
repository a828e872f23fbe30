"""Shock laws, and the law of one period's observation."""
