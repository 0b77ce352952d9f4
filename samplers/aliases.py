"""Names for the types that a checker cannot follow."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

AnyArray = Any  # a NumPy or a JAX array, or a number that stands for one
PyTree = Any  # arrays in any nesting of containers, such as a position or the user's data
KernelState = Any  # a kernel's own named tuple of arrays, with a field `position`
Namespace = ModuleType  # numpy or jax.numpy

# Of a position, and then of the data if there are any.
UserFunction = Callable[..., PyTree]
# Of the stored draws, in NumPy.
Watch = Callable[[PyTree], PyTree]
# A jitted function, or its `lower`.
Program = Callable[..., PyTree]
