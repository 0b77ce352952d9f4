"""Monte Carlo, speed and real-data studies of `two_sample`."""
