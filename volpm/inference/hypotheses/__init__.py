"""Tests of hypotheses on the parameters."""
