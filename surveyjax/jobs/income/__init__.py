"""Income risk and consumption insurance."""
