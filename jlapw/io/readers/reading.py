"""What a parser hands back, and the steps towards it that most formats share."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from ase import Atoms
from numpy.typing import ArrayLike

from .checks import check_cell
from .fields import Rows, parse_element, parse_position, parse_vector
from .lattices import Matrix, Vector, Vectors
from .masses import set_named_isotopes
from .rounding import Rounding, position_errors, vector_errors


@dataclass
class Reading:
    """`rounding` is None where the file holds exact numbers. Each of the `notes` becomes a warning.

    `site_names` become labels only where they leave the symmetry whole. `total_moment` is one that the file fixes.
    """

    atoms: Atoms
    rounding: Rounding | None
    notes: list[str] = field(default_factory=list)
    site_names: list[str] | None = None
    total_moment: Vector | None = None


def parse_cell(vectors: Rows, scale: ArrayLike = 1.0) -> Matrix:
    cell = np.array([parse_vector(words) for words in vectors]) * scale
    check_cell(cell)
    return cell


def parse_positions(
    rows: Rows, unit: float | list[float] | None, cell: Matrix, vectors: Rows
) -> tuple[Vectors, Rounding]:
    """From Cartesian coordinates in `unit` angstrom, or else fractions. `vectors` is the cell as it was printed."""
    fractional = unit is None
    axes = cell if unit is None else np.eye(3) * unit
    positions = [parse_position(words, fractional) for words in rows] @ axes
    return positions, Rounding(vector_errors(vectors, cell), position_errors(rows, axes, cell, fractional))


def named_atoms(names: Sequence[str], positions: Vectors, cell: Matrix) -> Atoms:
    """The names give the elements, and the isotopes D and T."""
    atoms = Atoms([parse_element(name) for name in names], positions, cell=cell, pbc=True)
    set_named_isotopes(atoms, names)
    return atoms
