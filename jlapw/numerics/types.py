"""Type aliases."""

from typing import Any, TypeAlias

from jaxtyping import Array, Inexact

# An array that NumPy builds on the host and JAX then holds.
Table: TypeAlias = Any

Matrix = Inexact[Array, "size size"]
Vectors = Inexact[Array, "size n"]
