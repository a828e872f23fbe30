"""Models that state the law of each period themselves."""
