"""Predicting an outcome from covariates."""
