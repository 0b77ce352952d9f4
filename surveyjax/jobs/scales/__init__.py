"""Equivalence scales from a budget survey."""
