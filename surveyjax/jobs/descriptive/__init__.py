"""Means, totals, ratios, regressions and inequality of variables that a survey observes."""
