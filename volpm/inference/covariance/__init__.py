"""The covariance of an estimate, from its stages."""
