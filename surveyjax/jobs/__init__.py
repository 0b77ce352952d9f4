"""The jobs, one to a folder. None imports another."""
