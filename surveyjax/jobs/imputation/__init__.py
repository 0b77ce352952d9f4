"""`impute`: Bayesian imputation of an outcome from one survey into another."""
