"""An estimate as stages, and their maxima."""
