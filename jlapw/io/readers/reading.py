"""What a parser hands back."""

from dataclasses import dataclass, field

import numpy as np
from ase import Atoms
from jaxtyping import Float

from .rounding import Rounding


@dataclass
class Reading:
    """`rounding` is None where the file holds exact numbers. Each of the `notes` becomes a warning.

    `site_names` become labels only where they leave the symmetry whole. `total_moment` is one that the file fixes.
    """

    atoms: Atoms
    rounding: Rounding | None
    notes: list[str] = field(default_factory=list)
    site_names: list[str] | None = None
    total_moment: Float[np.ndarray, "3"] | None = None
