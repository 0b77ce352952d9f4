"""The numerics of imputation across two surveys."""
