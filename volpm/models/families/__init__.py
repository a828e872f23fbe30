"""`Family`, and the built-in ones."""
