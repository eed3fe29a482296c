"""Type aliases."""

from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Array, Float, Inexact

# An array that NumPy builds on the host and JAX then holds.
Table: TypeAlias = Any

Radial = Float[np.ndarray, " r"]  # on the host
Scalar = Float[Array, ""]
Matrix = Inexact[Array, "size size"]
Vectors = Inexact[Array, "size n"]
