"""The atoms and their cell."""

from collections.abc import Container, Mapping, Sequence
from typing import Any

import ase
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from ase.units import Bohr
from jaxtyping import Array, Float

from jlapw.atom.elements import atomic_number
from jlapw.numerics.advice import warn
from jlapw.runtime.arguments import as_array, is_concrete, known_value, require_working_jax
from jlapw.runtime.modules import Module, as_base, changed
from jlapw.system import sites
from jlapw.system.vacuum import OPEN_GAP, widest_gaps


def _checked_moments(moments: Any, atoms: int) -> tuple[Any, ...]:
    moments = np.zeros(atoms) if moments is None else np.asarray(moments, dtype=float)
    if moments.shape not in ((atoms,), (atoms, 3)) or not np.isfinite(moments).all():
        raise ValueError(
            "Give one finite magnetic moment per atom: each a number, or each a vector of three."
        )
    if moments.ndim == 2 and moments.any():
        return tuple(map(tuple, moments.tolist()))
    return tuple(moments.reshape(atoms, -1)[:, 0].tolist()) if atoms else ()


class CrystalArrays(Module):
    """What compiled code takes of a `Crystal`. Crystals with as many atoms then share a program."""

    cell: Float[Array, "3 3"]
    positions: Float[Array, "atom 3"]
    _charge: Float[Array, ""] | None  # None in a neutral cell, whose programs have no background
    _nuclear_charges: Float[Array, " atom"] | None  # None for the elements' own

    @property
    def charge(self) -> Any:
        return 0.0 if self._charge is None else self._charge

    @property
    def volume(self) -> Float[Array, ""]:
        return abs(jnp.linalg.det(self.cell))


class Crystal(CrystalArrays):
    """A periodic structure in bohr. Its leaves are `cell` (rows), `positions` (Cartesian), and any given charges.

    `moments` are the starting magnetic moments in Bohr magnetons, used when the model has spin. Vectors make the
    magnetism non-collinear. `charge` counts the electrons that the cell lacks; a uniform background makes up for it.

    `labels`, such as "Fe2", tell sites of one element apart. Symmetry never joins atoms with different labels, and
    a label is a key wherever an element is one. `masses` are in atomic mass units, and set the phonons.
    `fixed` says which coordinates of each atom a relaxation keeps: x, y and z, or with `fixed_axes="cell"` the
    fractional ones.

    `nuclear_charges` make a virtual crystal: each lies within 1 of its element's, whose basis it keeps. The electrons
    follow, so the cell stays neutral. Give them, even as whole numbers, for a derivative by them.
    """

    symbols: tuple[str, ...] = eqx.field(static=True)
    moments: tuple[Any, ...] = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True)
    masses: tuple[float, ...] = eqx.field(static=True)
    fixed: tuple[tuple[bool, ...], ...] = eqx.field(static=True)
    fixed_axes: str = eqx.field(static=True)

    def __init__(
        self,
        cell: Any,
        positions: Any,
        symbols: Sequence[str],
        moments: Any = None,
        charge: Any = None,
        *,
        labels: Sequence[str] | None = None,
        masses: Any = None,
        fixed: Any = None,
        fixed_axes: str = "cartesian",
        nuclear_charges: Any = None,
    ) -> None:
        require_working_jax(cell, positions)
        self.cell = as_array(cell)
        self.positions = as_array(positions)
        self.symbols = tuple(map(str, symbols))
        self.moments = _checked_moments(moments, len(self.symbols))
        self._charge = None if charge is None else as_array(charge)
        self._nuclear_charges = None if nuclear_charges is None else as_array(nuclear_charges)
        self.labels = sites.checked_labels(labels, self.symbols)
        self.masses = sites.checked_masses(masses, self.symbols)
        self.fixed = sites.checked_fixed(fixed, len(self.symbols))
        if fixed_axes not in sites.FIXED_AXES:
            raise ValueError(f'Unknown fixed_axes {fixed_axes!r}: use "cartesian" or "cell".')
        self.fixed_axes = str(fixed_axes)
        self.check()

    @property
    def nuclear_charges(self) -> Float[Any, " atom"]:
        return _atomic_numbers(self) if self._nuclear_charges is None else self._nuclear_charges

    @property
    def noncollinear(self) -> bool:
        return isinstance(self.moments[0], tuple)

    def check(self) -> None:
        """Raises ValueError if this cannot be a crystal."""
        for symbol in self.symbols:
            atomic_number(symbol)
        if not self.symbols or self.cell.shape != (3, 3) or self.positions.shape != (len(self.symbols), 3):
            raise ValueError(
                f"Give a 3 x 3 cell and one position per atom, for at least one atom. Got the shapes "
                f"{self.cell.shape} and {self.positions.shape} for {len(self.symbols)} symbols."
            )
        if np.ndim(self.charge) or (is_concrete(self.charge) and not np.isfinite(np.asarray(self.charge))):
            raise ValueError(f"charge is {self.charge}: give one finite number for the whole cell.")
        _check_nuclear_charges(self)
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
    def from_ase(cls, atoms: ase.Atoms, charge: Any = None) -> "Crystal":
        """Converts from angstrom. The crystal is periodic, with `charge`: this warns where the atoms are not.

        Moments, masses, the arrays "labels" and "nuclear_charges", and constraints that fix coordinates are kept. A
        warning names any other constraint.
        """
        symbols = atoms.get_chemical_symbols()
        moments = atoms.get_initial_magnetic_moments()
        carried: dict[str, Any] = {"labels": atoms.arrays.get(sites.LABELS_KEY), "masses": atoms.get_masses()}
        carried["nuclear_charges"] = atoms.arrays.get(sites.NUCLEAR_KEY)
        crystal = cls(atoms.cell.array / Bohr, atoms.positions / Bohr, symbols, moments, charge, **carried)
        if atoms.constraints:
            fixed, axes, dropped = sites.fixed_from_constraints(atoms)
            crystal = changed(crystal, fixed=fixed, fixed_axes=axes)
            if dropped:
                warn(
                    f"jlapw.relax cannot honour {', '.join(dropped)} here: it fixes coordinates along x, y and z, or "
                    "along the cell's vectors. Relax with one of ASE's optimisers and the JLAPW calculator."
                )
        gaps = widest_gaps(crystal)[0]
        if (tight := ~atoms.pbc & (gaps < OPEN_GAP)).any():
            warn(
                f"pbc is False along axis {tight.argmax()}, but jlapw repeats every cell, and its images are only "
                f"{gaps[tight.argmax()] * Bohr:.1f} angstrom apart. "
                "Add vacuum with atoms.center(vacuum=5), or set pbc=True."
            )
        if charge is None and abs(total := atoms.get_initial_charges().sum()) > 1e-3:
            warn(
                f"The initial charges sum to {total:+g}, and are ignored: jlapw solves the neutral {crystal.formula}. "
                f"For the ion, give charge={total:g}."
            )
        return crystal

    def to_ase(self) -> ase.Atoms:
        cell = np.asarray(self.cell) * Bohr
        positions = np.asarray(self.positions) * Bohr
        atoms = ase.Atoms(self.symbols, positions, cell=cell, pbc=True, magmoms=self.moments)
        if self.labels != self.symbols:
            atoms.set_array(sites.LABELS_KEY, np.array(self.labels))
        if self._nuclear_charges is not None:
            atoms.set_array(sites.NUCLEAR_KEY, np.array(self._nuclear_charges))
        if self.masses != sites.standard_masses(self.symbols):
            atoms.set_masses(self.masses)
        atoms.set_constraint(sites.constraints_from_fixed(self.fixed, self.fixed_axes))
        return atoms

    @property
    def formula(self) -> str:
        return ase.Atoms(self.symbols).get_chemical_formula()

    def moved(self, positions: Float[Array, "atom 3"]) -> "Crystal":
        """The same cell with new Cartesian positions."""
        return changed(self, positions=positions)

    def strained(self, strain: Float[Array, "3 3"]) -> "Crystal":
        """Cell and positions times 1 + strain."""
        deformation = jnp.eye(3) + strain
        return changed(self, cell=self.cell @ deformation, positions=self.positions @ deformation)

    def __repr__(self) -> str:
        return f"Crystal({self.formula})"


def crystal_arrays(crystal: CrystalArrays) -> CrystalArrays:
    return as_base(crystal, CrystalArrays)


def known_geometry(crystal: Crystal, otherwise: Crystal) -> Crystal:
    """For choices on the host: `crystal` with the values of its arrays, even under grad. Jit and vmap hide them."""
    known = jax.tree.map(known_value, crystal)
    return known if len(jax.tree.leaves(known)) == len(jax.tree.leaves(crystal)) else otherwise


def given_charge(crystal: CrystalArrays) -> Float[Array, ""] | None:
    return crystal._charge


def given_nuclear_charges(crystal: CrystalArrays) -> Float[Array, " atom"] | None:
    return crystal._nuclear_charges


def _atomic_numbers(crystal: Crystal) -> Float[np.ndarray, " atom"]:
    return np.array([float(atomic_number(symbol)) for symbol in crystal.symbols])


def _check_nuclear_charges(crystal: Crystal) -> None:
    if (charges := given_nuclear_charges(crystal)) is None:
        return
    if charges.shape != (len(crystal.symbols),):
        raise ValueError(f"nuclear_charges has the shape {charges.shape}: give one number for each atom.")
    if (values := known_value(charges)) is None:
        return
    for atom in np.flatnonzero(~((abs(values - _atomic_numbers(crystal)) <= 1 + 1e-9) & (values > 0))):
        symbol = crystal.symbols[atom]
        raise ValueError(
            f"Atom {atom} has the nuclear charge {values[atom]:g}, and the basis of {symbol} serves positive ones "
            f"within 1 of {atomic_number(symbol)}: give the symbol of the nearest element."
        )


def added_protons(crystal: Crystal) -> float:
    """Beyond those of its elements. The bands get as many more electrons."""
    return round(float(np.sum(np.asarray(crystal.nuclear_charges) - _atomic_numbers(crystal))), 12)


def charges_of(crystal: Crystal) -> tuple[float, ...]:
    """Of the cell and of its nuclei, to be compared."""
    return float(crystal.charge), *np.asarray(crystal.nuclear_charges).tolist()


def with_nuclear_charges(crystal: Crystal, given: Any) -> Crystal:
    """`given` has a number for each atom, or is a table by element and label, or None."""
    if isinstance(given, Mapping):
        for key in given.keys() - {*crystal.symbols, *crystal.labels}:
            raise unknown_key(crystal, "nuclear_charges", key)
        given = list(map(given.get, atom_keys(crystal, given), np.asarray(crystal.nuclear_charges)))
    return crystal if given is None else changed(crystal, nuclear_charges=given)


def atom_keys(crystal: Crystal, table: Container[str]) -> tuple[str, ...]:
    """Each atom's key in a table of elements and labels, where a label wins over its element."""
    return sites.site_keys(crystal.symbols, crystal.labels, table)


def unknown_key(crystal: Crystal, place: str, key: Any) -> ValueError:
    known = ", ".join(dict.fromkeys(crystal.symbols + crystal.labels))
    return ValueError(
        f"Unknown element or label: {place} names {key}, which {crystal.formula} lacks. Use one of {known}."
    )


def require_same_keys(crystal: Crystal, reference: Crystal, table: Container[str], what: str) -> None:
    """Other labels than those of a basis's `reference` are fine as long as no entry of the table depends on them."""
    for atom, (ours, theirs) in enumerate(zip(atom_keys(crystal, table), atom_keys(reference, table))):
        if ours != theirs:
            raise ValueError(
                f"Atom {atom} has the label {crystal.labels[atom]}, but {reference.labels[atom]} in the basis, "
                f"which decides its {what}: build it from the crystal with these labels."
            )
