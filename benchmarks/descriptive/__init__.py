"""Means, regressions and inequality under a survey design."""
