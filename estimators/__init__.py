"""How to estimate: arrays in, frozen records out.

A function written against `namespace` computes in the library of its arguments. JAX arrays work
under `jit` and `vmap` on any device; NumPy arrays compile nothing, which is quicker for a single
use. This package serves `surveyjax` and exports nothing of its own.
"""
