"""Imputation from covariates alone: survey to survey, and for small areas."""
