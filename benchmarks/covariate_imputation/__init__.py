"""Studies of imputation from covariates alone."""
