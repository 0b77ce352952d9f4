"""The analyses of one open survey, which the descriptive jobs and a multiple imputation share."""
