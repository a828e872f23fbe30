"""Every model inside PyMC, and QML beside the posterior."""
