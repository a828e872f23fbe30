"""Exact derivatives, as more nodes."""
