"""What every model lowers to, and what it is declared with."""
