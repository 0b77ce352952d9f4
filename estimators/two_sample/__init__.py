"""Regression on an outcome that another survey holds (Crossley, Levell and Poupakis 2022).

`methods.fit` is the way in. Sizes: n rows, P controls, L proxies, K regressors.
Augmented assignments spare NumPy a copy of an array made just before; JAX rebinds the name.
"""
