"""Models that fill the holes in a table."""
