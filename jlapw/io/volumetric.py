"""Density and potential as cube and XSF files."""

from pathlib import Path

import numpy as np
from ase.io.cube import write_cube
from ase.io.xsf import write_xsf

from jlapw.cycle.state import State
from jlapw.io.atomic_write import replacing
from jlapw.numerics.arguments import number
from jlapw.properties.real_space import density_at, grid_points, potential_at

QUANTITIES = "density", "magnetisation", "potential", "electrostatic"
_MAX_POINTS = 30_000_000


def grid_format(path: str | Path) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in (".cube", ".xsf"):
        raise ValueError(f"{path} has no known grid format: end the name in .cube or .xsf.")
    return suffix


def write_grid(
    path: str | Path,
    state: State,
    quantity: str = "density",
    spacing: float = 0.2,
    *,
    overwrite: bool = False,
) -> None:
    """`quantity` is "density", "magnetisation" (per bohr^3), "potential" or "electrostatic" (hartree).

    `spacing` is in bohr. "potential" is the mean over the spins.
    """
    if quantity not in QUANTITIES:
        raise ValueError(f"Unknown quantity {quantity!r}: use one of {', '.join(QUANTITIES)}.")
    suffix, atoms = grid_format(path), state.crystal.to_ase()
    x, y, z = np.ceil(
        np.linalg.norm(state.crystal.cell, axis=1) / number("spacing", spacing, 1e-3, 10)
    ).astype(int)
    if x * y * z > _MAX_POINTS:
        raise ValueError(f"A grid of {x} x {y} x {z} points is too large: raise the spacing.")
    with replacing(path, overwrite) as temporary, temporary.open("w") as file:
        points = grid_points(state, (x, y, z))
        if quantity in ("density", "magnetisation"):
            spins = density_at(state, points)
            values = spins.sum(axis=0) if quantity == "density" else spins[0] - spins[-1]
        else:
            values = potential_at(state, points, "total" if quantity == "potential" else quantity).mean(
                axis=0
            )
        if suffix == ".cube":
            write_cube(file, atoms, values, comment=f"jlapw {quantity} in atomic units")
        else:  # XSF repeats the near faces on the far side
            write_xsf(file, [atoms], np.pad(values, (0, 1), mode="wrap"), np.zeros(3), atoms.cell.array)
