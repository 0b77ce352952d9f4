"""Benchmarks of multiple imputation."""
