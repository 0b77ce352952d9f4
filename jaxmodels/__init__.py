"""What is believed: log-posteriors, exact conditionals and simulators, as pure JAX functions.

This package serves `surveyjax` and exports nothing of its own.
"""
