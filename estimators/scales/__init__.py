"""Equivalence scales from the linear expenditure system, and from single Engel curves."""
