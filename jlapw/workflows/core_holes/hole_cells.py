"""The supercell that keeps a core hole apart from its images, with its model, its settings and its first density."""

import itertools
import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from ase.geometry import minkowski_reduce
from jaxtyping import Int

from jlapw.basis.basis import Basis
from jlapw.basis.outline import usable_group
from jlapw.basis.settings import Settings, resolve_settings
from jlapw.basis.symmetry import Group, space_group
from jlapw.cycle.batches import planned_shortage
from jlapw.cycle.solver import Solver
from jlapw.cycle.start import initial_state
from jlapw.cycle.state import State, has_rigid_field, last_solution, with_carry
from jlapw.density.core import in_components
from jlapw.density.shells import Occupations
from jlapw.potential.field import Field
from jlapw.potential.term import Constraint
from jlapw.properties.bands.fixed_moment import NEGLIGIBLE_FIELD, added_moment, free_moment
from jlapw.properties.fields.charged_cells import is_isolated
from jlapw.runtime.arguments import is_concrete
from jlapw.runtime.modules import changed
from jlapw.system.core_hole import CoreHole, parse_level
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.terms.catalogue import fixed_moment, hole_in, in_other_cell, require, terms_of
from jlapw.workflows.jobs.checkpoint import Checkpoint, Start
from jlapw.workflows.vibrations.supercells import Keywords, checked_supercell, other_cell, supercell_mesh

GROUND = "the ground state"  # the name of the run in the small cell
HOLE_DISTANCE = 11.0  # bohr, at least, from a hole to its images
_MOST_REPEATS = 6
_SAME_MOMENT = 0.02  # Bohr magnetons in a cell


def default_repeats(crystal: Crystal) -> tuple[int, ...]:
    """The fewest that keep the holes apart, and the crystal's point group. A molecule stays in its box."""
    if is_isolated(crystal):
        return 1, 1, 1
    cell = np.asarray(crystal.cell)
    rotations = space_group(crystal).point_group
    for repeats in sorted(itertools.product(range(1, _MOST_REPEATS + 1), repeat=3), key=math.prod):
        n = np.array(repeats)
        if (rotations * n % n[:, None]).any():
            continue
        if np.linalg.norm(minkowski_reduce(cell * n[:, None])[0], axis=1).min() >= HOLE_DISTANCE:
            return repeats
    return (_MOST_REPEATS,) * 3


def _repeated(crystal: Crystal, model: Model, repeats: Sequence[int]) -> tuple[Crystal, Model]:
    """The given atoms come first, and keep their indices."""
    cell = np.asarray(crystal.cell)
    shifts = np.indices(repeats).reshape(3, -1).T
    source = np.tile(np.arange(len(crystal.symbols)), len(shifts))
    positions = ((shifts @ cell)[:, None] + np.asarray(crystal.positions)).reshape(-1, 3)
    large = other_cell(crystal, source.tolist(), cell * np.array(repeats)[:, None], positions)
    if len(shifts) == 1:
        return large, model
    require(model, "supercell", cure="build the supercell yourself, and give supercell=(1, 1, 1)")
    return large, in_other_cell(model, crystal, large, source)


def site_group(crystal: Crystal, settings: Settings) -> Group:
    """The operations that relate sites, whatever the k-mesh."""
    return usable_group(crystal, settings._replace(hole_atom=None))


def inequivalent_sites(crystal: Crystal, group: Group, atoms: Sequence[int]) -> list[list[int]]:
    """`atoms`, in the sets that the group relates."""
    sites: list[list[int]] = []
    for atom in sorted(atoms):
        if not any(atom in members for members in sites):
            sites.append(sorted(set(group.images(crystal, atom).tolist()) & set(atoms)))
    return sites


class HoleCell(NamedTuple):
    """A crystal and its supercell, with the same spheres, cutoffs and k-points. Neither model has the hole."""

    small: Crystal
    small_model: Model
    small_keywords: Keywords
    crystal: Crystal
    model: Model
    keywords: Keywords
    repeats: tuple[int, ...]

    def small_basis(self) -> Basis:
        return Basis.build(self.small, model=self.small_model, **self.small_keywords)

    def require_room(self, models: Iterable[Model], solver: Solver) -> None:
        """For the supercell with each of these, which have their holes. No table is built for that."""
        for model in models:
            if refusal := planned_shortage(self.crystal, model, solver, self.keywords):
                raise ValueError(f"The supercell {self.repeats} is too large. {refusal}")


def hole_cell(
    crystal: Crystal, model: Model, holes: Sequence[CoreHole], supercell: Any, keywords: Keywords
) -> HoleCell:
    """`keywords` are those of the given cell. The level of the `holes` is in the core of all their atoms."""
    if not isinstance(crystal, Crystal) or not isinstance(model, Model) or not is_concrete((crystal, model)):
        raise TypeError("Pass (crystal, model), outside jit and grad: Crystal.from_ase(atoms) and Model().")
    if hole_in(model) is not None:
        raise ValueError("This calculation places the core hole itself: give a model without one.")
    repeats = default_repeats(crystal) if supercell is None else checked_supercell(crystal, supercell)
    if not model.spin:
        crystal = changed(crystal, moments=None)
    elif not any(crystal.moments) and not terms_of(model, Constraint):
        # It would stay unpolarised, at twice the cost.
        model = changed(model, spin=False, axis=None)
    keywords = dict(keywords)
    if is_isolated(crystal) and keywords.get("kpts") is None and keywords.get("kspacing") is None:
        keywords["kpts"] = 1, 1, 1
    for hole in {crystal.labels[hole.atom]: hole for hole in holes}.values():
        settings = resolve_settings(crystal, model=changed(model, core_hole=hole), **keywords)
        name = list(settings.by_name)[settings.kinds(crystal)[hole.atom]]
        if (shell := parse_level(hole.level).shell) not in settings.by_name[name].core:
            raise ValueError(
                f"A hole needs {shell} of {name} in the core: leave that shell out of valence, or choose "
                "a level that the atom has."
            )
        for table in "valence", "local_orbitals":
            keywords[table] = dict(keywords.get(table) or {}) | {name: settings.keywords()[table][name]}
    settings = resolve_settings(crystal, model=model, **keywords)
    chosen = settings.keywords()
    mesh = supercell_mesh(settings.kpts, repeats)
    bands = keywords.get("bands")
    small = chosen | {"kpts": tuple(k * n for k, n in zip(mesh, repeats)), "bands": bands}
    large = chosen | {"kpts": mesh, "bands": bands and bands * math.prod(repeats) + 2}
    return HoleCell(crystal, model, small, *_repeated(crystal, model, repeats), large, repeats)


def converged(
    store: Checkpoint, name: str, crystal: Crystal, model: Model, basis: Basis, start: Start
) -> State:
    store.announce(f"{crystal.formula}: {name}")
    return store.run(name, crystal, model, basis, start)


def excited_model(model: Model, ground: State, cells: int, promoted: float) -> Model:
    """The supercell's `model`, for a state whose bands have gained `promoted` electrons from a core.

    A moment that the `ground` state of the small cell has anyway is left free. Any other stays fixed, with the spin
    that those electrons have in the lowest empty states.
    """
    if (moment := fixed_moment(model)) is None:
        return model
    if not has_rigid_field(ground):
        is_needed = np.linalg.norm(ground.constraining_fields, axis=1).min() > NEGLIGIBLE_FIELD
        return model if is_needed else changed(model, total_moment=None)
    if abs(cells * free_moment(ground) - float(moment)) < _SAME_MOMENT * cells:
        return changed(model, total_moment=None)
    return changed(model, total_moment=float(moment) + cells * added_moment(ground, promoted / cells))


def _tiled(field: Field, old: Basis, new: Basis, repeats: Int[np.ndarray, "3"]) -> Field:
    """A field of the cell, in the supercell. Its G are those multiples of the supercell's that `repeats` divide.

    The coefficients are the same, but for the phase exp(i G . (new origin - old origin)).
    """
    own, mask = jax.device_get((old.waves.miller, old.waves.mask))
    miller = np.asarray(new.waves.miller)
    own = own[mask > 0]
    values = (field.waves[:, 0] + 1j * field.waves[:, 1])[:, mask > 0]
    box = np.zeros((len(values), *old.waves.grid), complex)
    box[:, *-own.T] = values.conj()
    box[:, *own.T] = values
    whole, rest = np.divmod(miller, repeats)
    is_within = (abs(whole) <= abs(own).max(axis=0)).all(axis=1)
    present = ~rest.any(axis=1) & is_within & (np.asarray(new.waves.mask) > 0)
    phases = np.exp(2j * np.pi * whole @ (np.asarray(new.origin) * repeats - np.asarray(old.origin)))
    waves = box[:, *(whole * present[:, None]).T] * phases * present
    spheres = np.tile(field.spheres, (1, repeats.prod(), 1, 1))
    return Field(spheres, np.stack([waves.real, waves.imag], axis=1))  # type: ignore[arg-type]


def from_small_cell(
    small: State, crystal: Crystal, model: Model, basis: Basis, repeats: Sequence[int]
) -> State:
    """A start for the supercell: the small cell's density, repeated. The hole of `model` has no electrons."""
    counts = np.array(repeats)
    if counts.prod() == 1:
        return small
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the run that follows gives them again
        blank = initial_state(crystal, model, basis, small.solver)
    density = jax.device_get(last_solution(small).input_density)
    terms = dict(blank.density.terms)
    components = len(blank.density.waves)
    for name, variable in density.terms.items():
        if isinstance(variable, Field):
            terms[name] = in_components(_tiled(variable, small.basis, basis, counts), components)
        elif isinstance(variable, Occupations) and variable.packed.shape[1:] == terms[name].packed.shape[1:]:
            terms[name] = Occupations(jnp.concatenate([variable.packed] * counts.prod()))
    tiled = in_components(_tiled(density, small.basis, basis, counts), components).with_terms(terms)
    return with_carry(blank, next_density=jax.device_put(tiled))
