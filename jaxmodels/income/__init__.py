"""Income and consumption dynamics."""
