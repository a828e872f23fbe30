"""What a model is declared with, and the step that it lowers to."""
