"""Speed, scaling and accuracy of `impute`."""
