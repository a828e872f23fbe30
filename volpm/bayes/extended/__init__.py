"""QML on a PyMC model that the user has extended."""
