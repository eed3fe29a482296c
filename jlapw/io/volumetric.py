"""Density and potential as cube and XSF files."""

from pathlib import Path

import numpy as np
from ase.io.cube import write_cube
from ase.io.xsf import write_xsf

from jlapw.cycle.state import State
from jlapw.io.atomic_write import replacing
from jlapw.numerics.spin import magnetisation
from jlapw.properties.fields.moment_vector import moment_axis
from jlapw.properties.fields.real_space import density_at, grid_points, potential_at
from jlapw.runtime.arguments import needs_values, number
from jlapw.system.crystal import Crystal

_COMPONENTS = "magnetisation-x", "magnetisation-y", "magnetisation-z"
QUANTITIES = "density", "magnetisation", *_COMPONENTS, "potential", "electrostatic"
_MAX_POINTS = 30_000_000


def grid_format(path: str | Path) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in (".cube", ".xsf"):
        raise ValueError(f"{path} has no known grid format: end the name in .cube or .xsf.")
    return suffix


def grid_shape(crystal: Crystal, spacing: float) -> tuple[int, int, int]:
    lengths = np.linalg.norm(crystal.cell, axis=1)
    x, y, z = np.ceil(lengths / number("spacing (bohr)", spacing, 1e-3, 10)).astype(int)
    if x * y * z > _MAX_POINTS:
        raise ValueError(f"A grid of {x} x {y} x {z} points is too large: raise the spacing.")
    return x, y, z


def _values(state: State, quantity: str, points: np.ndarray) -> np.ndarray:
    if quantity in ("potential", "electrostatic"):
        return potential_at(state, points, "total" if quantity == "potential" else quantity)[:2].mean(axis=0)
    spins = density_at(state, points)
    if quantity == "density":
        return spins[:2].sum(axis=0)
    if state.basis.spinors == "free":
        vectors = np.asarray(magnetisation(spins))
        if quantity in _COMPONENTS:
            return vectors[_COMPONENTS.index(quantity)]
        return np.linalg.norm(vectors, axis=0)
    share = moment_axis(state)[_COMPONENTS.index(quantity)] if quantity in _COMPONENTS else 1
    return (spins[0] - spins[-1]) * share


@needs_values
def write_grid(
    path: str | Path,
    state: State,
    quantity: str = "density",
    spacing: float = 0.2,
    *,
    overwrite: bool = False,
) -> None:
    """`quantity` is "density", "magnetisation" (per bohr^3), "potential" or "electrostatic" (hartree).

    `spacing` is in bohr. "potential" is the mean over the spins. "magnetisation" is signed, or if non-collinear
    the length of the vector; "magnetisation-x", "-y" and "-z" are its components.
    """
    if quantity not in QUANTITIES:
        raise ValueError(f"Unknown quantity {quantity!r}: use one of {', '.join(QUANTITIES)}.")
    suffix = grid_format(path)
    atoms = state.crystal.to_ase()
    shape = grid_shape(state.crystal, spacing)
    with replacing(path, overwrite) as temporary, temporary.open("w") as file:
        values = _values(state, quantity, grid_points(state, shape))
        if suffix == ".cube":
            write_cube(file, atoms, values, comment=f"jlapw {quantity} in atomic units")
        else:  # XSF repeats the near faces on the far side
            write_xsf(file, [atoms], np.pad(values, (0, 1), mode="wrap"), np.zeros(3), atoms.cell.array)
