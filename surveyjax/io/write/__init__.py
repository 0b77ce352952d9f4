"""Writing tables and data to files."""
