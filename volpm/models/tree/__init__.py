"""A model as a tree of parts, and what is derived from any: its programs and its likelihood."""
