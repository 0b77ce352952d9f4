"""An outcome given covariates, with area and cluster effects and errors of any shape."""
