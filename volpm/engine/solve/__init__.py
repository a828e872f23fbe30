"""Newton's method with bounds and constraints."""
