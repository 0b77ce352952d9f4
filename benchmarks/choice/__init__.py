"""Benchmarks of the probit models."""
