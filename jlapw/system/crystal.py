"""The atoms and their cell."""

from collections.abc import Sequence
from typing import Any

import ase
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from ase.units import Bohr
from jaxtyping import Array, Float

from jlapw.atom.elements import atomic_number
from jlapw.system.status import is_concrete, require_double_precision

MAX_ATOMS = 1000


class Crystal(eqx.Module):
    """A periodic structure in bohr. `cell` (rows) and `positions` (Cartesian) are its only leaves.

    `moments` are the starting magnetic moments in Bohr magnetons, used when the model has spin.
    """

    cell: Float[Array, "3 3"]
    positions: Float[Array, "atom 3"]
    symbols: tuple[str, ...] = eqx.field(static=True)
    moments: tuple[float, ...] = eqx.field(static=True)

    def __init__(self, cell: Any, positions: Any, symbols: Sequence[str], moments: Any = None) -> None:
        require_double_precision(cell, positions)
        self.cell = jnp.asarray(cell, dtype=jnp.float64)
        self.positions = jnp.asarray(positions, dtype=jnp.float64)
        self.symbols = tuple(map(str, symbols))
        moments = np.zeros(len(self.symbols)) if moments is None else np.asarray(moments, dtype=float)
        if moments.shape != (len(self.symbols),) or not np.isfinite(moments).all():
            raise ValueError("Give one finite magnetic moment per atom: only collinear spin is supported.")
        self.moments = tuple(moments.tolist())
        self.check()

    def check(self) -> None:
        """Raises ValueError if this cannot be a crystal."""
        for symbol in self.symbols:
            atomic_number(symbol)
        if not self.symbols or self.cell.shape != (3, 3) or self.positions.shape != (len(self.symbols), 3):
            raise ValueError(
                f"Give a 3 x 3 cell and one position per atom, for at least one atom. Got the shapes "
                f"{self.cell.shape} and {self.positions.shape} for {len(self.symbols)} symbols."
            )
        if not is_concrete((self.cell, self.positions)):
            return
        cell = np.asarray(self.cell)
        if not (np.isfinite(cell).all() and np.isfinite(np.asarray(self.positions)).all()):
            raise ValueError("The cell or the positions hold NaN or infinity: give finite numbers.")
        if abs(np.linalg.det(cell)) <= 1e-6 * np.prod(np.linalg.norm(cell, axis=1)):
            raise ValueError(
                "The cell is singular or missing: give three independent lattice vectors. "
                "Put a molecule or a slab in a box, for example with atoms.center(vacuum=5)."
            )

    @classmethod
    def from_ase(cls, atoms: ase.Atoms) -> "Crystal":
        """Converts from angstrom. The cell is periodic in all directions, whatever `atoms.pbc` says."""
        symbols, moments = atoms.get_chemical_symbols(), atoms.get_initial_magnetic_moments()
        return cls(atoms.cell.array / Bohr, atoms.positions / Bohr, symbols, moments)

    def to_ase(self) -> ase.Atoms:
        cell, positions = np.asarray(self.cell) * Bohr, np.asarray(self.positions) * Bohr
        return ase.Atoms(self.symbols, positions, cell=cell, pbc=True, magmoms=self.moments)

    @property
    def volume(self) -> Float[Array, ""]:
        return abs(jnp.linalg.det(self.cell))

    @property
    def formula(self) -> str:
        return ase.Atoms(self.symbols).get_chemical_formula()

    def moved(self, positions: Float[Array, "atom 3"]) -> "Crystal":
        """The same cell with new Cartesian positions."""
        return Crystal(self.cell, positions, self.symbols, self.moments)

    def strained(self, strain: Float[Array, "3 3"]) -> "Crystal":
        """Cell and positions times 1 + strain."""
        deformation = jnp.eye(3) + strain
        return Crystal(self.cell @ deformation, self.positions @ deformation, self.symbols, self.moments)

    def __repr__(self) -> str:
        return f"Crystal({self.formula})"
