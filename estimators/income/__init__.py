"""Income processes and consumption insurance, from a panel's residuals to estimates."""
