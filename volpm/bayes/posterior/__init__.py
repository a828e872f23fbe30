"""`volpm.sample`, its result, and what follows from the draws."""
