"""Default priors: as a compiled density, and as variables of a PyMC model."""
