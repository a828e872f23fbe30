"""The built-in recursions."""
