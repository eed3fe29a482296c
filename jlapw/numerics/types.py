"""Type aliases."""

from typing import Any, TypeAlias

# An array that NumPy builds on the host and JAX then holds.
Table: TypeAlias = Any
