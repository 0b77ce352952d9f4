"""Imputation across two surveys (Smith and Tonetti 2014)."""
