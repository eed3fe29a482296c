"""Core-level binding energies, as differences of self-consistent free energies.

a molecule      F(hole, one electron less) - F, each less what its images add
a metal         F(hole, the electron at the Fermi level) - F
an insulator    F(hole, one electron less) - F + e_top, less what the screened images add
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jlapw.basis.basis import Basis
from jlapw.basis.choices import PRECISIONS
from jlapw.basis.demands import demands_of
from jlapw.basis.kpoints import mesh_from_spacing
from jlapw.cycle.driver import Progress
from jlapw.cycle.solver import Solver
from jlapw.cycle.state import State
from jlapw.io.readers.primitive import primitive_cell
from jlapw.numerics.advice import warn
from jlapw.potential.term import Constraint
from jlapw.properties.bands.metal import filled_counts, is_metal, smallest_gap
from jlapw.properties.bands.optics import dielectric_function
from jlapw.properties.fields.charged_cells import (
    electrostatic_levels,
    insulator_error,
    is_isolated,
    molecule_error,
)
from jlapw.runtime.modules import changed
from jlapw.system.core_hole import CoreHole, checked_atom, core_moment
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.system.status import CalculationError
from jlapw.system.vacuum import periodic_frame
from jlapw.terms.catalogue import fixed_moment, require, supports, terms_of
from jlapw.workflows.core_holes import hole_cells
from jlapw.workflows.core_holes.hole_cells import GROUND, HoleCell, converged
from jlapw.workflows.jobs.checkpoint import Checkpoint, Place, checkpointed, resumes_with_first_defaults
from jlapw.workflows.jobs.problem import Problem, start_of

REFERENCES = "vacuum", "Fermi level", "valence band top"
VACUUM, FERMI_LEVEL, VALENCE_TOP = REFERENCES
_PRIMITIVE = "the primitive cell"
_LARGE_CELL = 12  # atoms: beyond it, the primitive cell is worth a run of its own
_GAP_OVER_WIDTH = 25
_NARROWEST = 1e-3  # an insulator's smearing leaves no carriers to screen the hole


class BindingEnergy(float):
    """In hartree. It also has its `reference` level, its `correction` for the images, and its `supercell`."""

    reference: str
    correction: float
    supercell: tuple[int, ...]


class _Medium(NamedTuple):
    reference: str
    dielectric: Float[np.ndarray, "3 3"] = np.eye(3)
    gap: float = 0.0


def _checked_dielectric(given: Any) -> Float[np.ndarray, "3 3"]:
    tensor = np.asarray(given)
    if tensor.dtype.kind in "if" and tensor.shape in ((), (3, 3)) and np.isfinite(tensor).all():
        tensor = tensor * np.eye(3) if not tensor.shape else (tensor + tensor.T) / 2
        if np.linalg.eigvalsh(tensor).min() >= 1:
            return tensor
    raise ValueError(
        f"dielectric is {given!r}: give the electronic dielectric constant, at least 1, or its tensor."
    )


def _primitive(cell: HoleCell) -> Crystal | None:
    """Of a large cell, if it has a smaller one that the model fits."""
    crystal = cell.small
    model = cell.small_model
    per_atom = any(term.atom_values(crystal) for term in terms_of(model))
    per_cell = terms_of(model, Constraint) or not supports(model, "supercell")
    if len(crystal.symbols) <= _LARGE_CELL or per_atom or per_cell or float(crystal.charge):
        return None
    atoms = primitive_cell(changed(crystal, fixed=None).to_ase())
    return Crystal.from_ase(atoms) if len(atoms) < len(crystal.symbols) else None


def _medium(state: State, dielectric: np.ndarray | None) -> _Medium:
    """Of a solid. Local fields are left out of the dielectric tensor: exchange and correlation cancel most of them."""
    if is_metal(state):
        return _Medium(FERMI_LEVEL)
    if float(state.crystal.charge):
        raise ValueError(
            "The images of a charged insulator cannot be corrected for a core hole too: leave out the charge."
        )
    if not periodic_frame(state.crystal).periodic.all():
        warn(
            "An insulating slab or wire is corrected for its charged images as a uniform medium, which is rough: "
            "compare two supercells."
        )
    if dielectric is None:
        usual = mesh_from_spacing(state.crystal, PRECISIONS["normal"].kspacing)
        mesh = np.maximum(state.basis.settings.kpts, usual)
        dielectric = dielectric_function(state, [0.0], mesh.tolist(), width=1e-4)[0].real
    return _Medium(VALENCE_TOP, dielectric, smallest_gap(state))


def _valence_top(state: State) -> float:
    """On the scale of a charged cell's energy."""
    levels = np.asarray(state.eigenvalues)
    if (filled := filled_counts(state)) is None:
        raise CalculationError("The supercell has lost the gap of the crystal: use a finer k-mesh.")
    top = max(levels[spin, :, count - 1].max() for spin, count in enumerate(filled) if count)
    return float(top) - electrostatic_levels(state)[0]


def _with_hole(model: Model, hole: CoreHole, electrons: float) -> Model:
    """A fixed moment is that of the valence, so the core's is added to it."""
    hole = CoreHole(hole.atom, hole.level, electrons, hole.spin)
    moment = None if (fixed := fixed_moment(model)) is None else fixed + core_moment(hole)
    return changed(model, spin=model.spin or hole.spin != "both", core_hole=hole, total_moment=moment)


def _hole_on(crystal: Crystal, model: Model, atom: int, level: str, spin: str | None) -> CoreHole:
    """By default in the atom's minority spin, which leaves the state of high spin."""
    if spin is None:
        if crystal.noncollinear or demands_of(model).spin_directions is not None:
            raise ValueError(
                'With non-collinear moments the core is not polarised: give spin="both" (--hole-spin both), which '
                "keeps shifts but raises all binding energies, or use one signed moment per atom."
            )
        spin = "up" if model.spin and crystal.moments[atom] < 0 else "down"
    return CoreHole(atom, level, 1.0, spin)


@resumes_with_first_defaults
def binding_energies(
    crystal: Crystal,
    model: Model,
    atoms: Sequence[int],
    level: str,
    solver: Solver | None = None,
    *,
    supercell: Sequence[int] | None = None,
    spin: str | None = None,
    dielectric: Any = None,
    initial: State | None = None,
    progress: Progress = False,
    announce: Callable[[str], object] | None = None,
    checkpoint: Place = None,
    **keywords: Any,
) -> list[BindingEnergy]:
    """`binding_energy` for several atoms, which share the crystal's ground state."""
    if not isinstance(crystal, Crystal) or not isinstance(model, Model):
        raise TypeError("Pass (crystal, model): Crystal.from_ase(atoms) and Model().")
    require(model, "energy")
    holes = [_hole_on(crystal, model, checked_atom(atom, crystal), level, spin) for atom in atoms]
    dielectric = None if dielectric is None else _checked_dielectric(dielectric)
    solver = solver or Solver()
    cell = hole_cells.hole_cell(crystal, model, holes, supercell, keywords)
    options = {"level": holes[0].level, "spin": spin, "supercell": cell.repeats, "dielectric": dielectric}
    listed = "xps", *options.values()
    options |= {"supercell_basis": cell.keywords, "initial": start_of(initial, model)}
    fault = "misplace the levels of a cell with a fixed moment" * (fixed_moment(model) is not None)
    basis = cell.small_basis()
    problem = Problem("xps", cell.small, cell.small_model, solver, basis, options, [listed], fault)
    with checkpointed(checkpoint, problem, progress, announce) as store:
        if wanted := [hole for hole in holes if f"atom {hole.atom}" not in store.done]:
            cell.require_room((_with_hole(cell.model, hole, 1.0) for hole in wanted), solver)
            _compute(cell, wanted, dielectric, initial, store)

    results = []
    for hole in holes:
        value, correction, reference = store.done[f"atom {hole.atom}"]
        result = BindingEnergy(value)
        result.reference = REFERENCES[int(reference)]
        result.correction = float(correction)
        result.supercell = cell.repeats
        results.append(result)
    return results


def _compute(
    cell: HoleCell,
    holes: Sequence[CoreHole],
    dielectric: np.ndarray | None,
    last: State | None,
    store: Checkpoint,
) -> None:
    """Adds the binding energy of each hole, its correction and its reference to the store."""
    medium = _Medium(VACUUM)
    small = None
    model = cell.model
    if not is_isolated(cell.small):
        primitive = _primitive(cell)
        if primitive is None or max(cell.repeats) > 1:
            small = bulk = converged(store, GROUND, cell.small, cell.small_model, cell.small_basis(), last)
        if primitive is not None:
            own_mesh = cell.small_keywords | {"kpts": None, "kshift": (0, 0, 0), "bands": None}
            basis = Basis.build(primitive, model=cell.small_model, **own_mesh)
            bulk = converged(store, _PRIMITIVE, primitive, cell.small_model, basis, None)
        medium = _medium(bulk, dielectric)
    if medium.reference == VALENCE_TOP:
        width = min(float(model.smearing.width), max(medium.gap / _GAP_OVER_WIDTH, _NARROWEST))
        model = changed(model, smearing=type(model.smearing)(width))
    excited = model
    if medium.reference == FERMI_LEVEL and small is not None:
        excited = hole_cells.excited_model(model, small, int(np.prod(cell.repeats)), 1.0)
        model = excited if fixed_moment(excited) is None else model
    crystal = ion = cell.crystal
    if medium.reference != FERMI_LEVEL:  # both have a charge, and so the same programs
        crystal, ion = (changed(crystal, charge=float(crystal.charge) + more) for more in (0.0, 1.0))

    for hole in holes:
        # The ground state is a hole of no electrons: it then shares the programs, and its errors cancel.
        before = _with_hole(model, hole, 0.0)
        after = _with_hole(excited, hole, 1.0)
        basis = Basis.build(crystal, model=after, **cell.keywords)
        if small is not None:
            last = hole_cells.from_small_cell(small, crystal, before, basis, cell.repeats)
            small = None
        last = ground = converged(store, f"{GROUND}, for atom {hole.atom}", crystal, before, basis, last)
        final = converged(store, f"a {hole.level} hole on atom {hole.atom}", ion, after, basis, ground)
        value = float(final.free_energy) - float(ground.free_energy)
        error = 0.0
        if medium.reference == VACUUM:
            error = molecule_error(final) - molecule_error(ground)
        elif medium.reference == VALENCE_TOP:
            value = value + _valence_top(ground)
            error = insulator_error(ground, final, hole.atom, medium.dielectric)
        result = np.array([value - error, 0.0 - error, REFERENCES.index(medium.reference)])
        store.add(f"atom {hole.atom}", result, keeping=[GROUND, _PRIMITIVE])


def binding_energy(
    crystal: Crystal,
    model: Model,
    atom: int = 0,
    level: str = "1s",
    solver: Solver | None = None,
    *,
    supercell: Sequence[int] | None = None,
    spin: str | None = None,
    dielectric: Any = None,
    initial: State | None = None,
    progress: Progress = False,
    **keywords: Any,
) -> BindingEnergy:
    """The binding energy of a core electron, as XPS measures it: a difference of two self-consistent energies.

    It counts from the vacuum for a molecule in a box, from the Fermi level in a metal, and from the top of the valence
    band in an insulator. Where the hole leaves the cell charged, the energy of its images is taken out.

    Args:
        crystal, model: of the ground state. The hole is spin-polarised even if the model has no spin.
        atom: its index in the crystal.
        level: as for `CoreHole`, such as "1s" or "2p3/2".
        solver: for every run.
        supercell: repeats along each axis. By default a solid gets the fewest that put 11 bohr between the holes.
        spin: of the hole: "up", "down" or "both". By default it is the atom's minority spin.
        dielectric: an insulator's electronic dielectric constant or tensor. By default it is computed.
        initial: a state of the crystal, to start from.
        progress: as in `run`.
        keywords: of `Basis.build`, for the given cell. The supercell's mesh is at least as dense.

    Returns:
        A float, in hartree. Its attribute `reference` names the level that it counts from, `correction` is what was
        added for the images, and `supercell` has the repeats. A run that fails raises CalculationError.
    """
    keywords |= {"supercell": supercell, "spin": spin, "dielectric": dielectric, "initial": initial}
    return binding_energies(crystal, model, [atom], level, solver, progress=progress, **keywords)[0]
