"""Nodes to machine code."""
