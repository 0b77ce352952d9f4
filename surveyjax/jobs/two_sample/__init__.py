"""`two_sample`: regression on an outcome that only another survey records."""
