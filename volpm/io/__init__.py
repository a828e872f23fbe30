"""Files: vendors' tables, and the archive of saved results."""
