"""What users get back: thin methods over the floors below."""
