"""Probit models of binary and multinomial choice."""
