"""Phonons at any wave vector, from the forces in supercells with one displaced atom, through phonopy."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from ase.units import Bohr, Hartree, _amu, _me
from jaxtyping import Float, Int

from jlapw.basis.basis import Basis
from jlapw.basis.kpoints import mesh_from_spacing
from jlapw.basis.settings import checked_mesh
from jlapw.cycle.batches import schedule_for
from jlapw.cycle.driver import Progress
from jlapw.cycle.solver import Solver
from jlapw.cycle.start import initial_state
from jlapw.cycle.state import State
from jlapw.derivatives.differentiable import forces
from jlapw.io.phonopy_files import write_phonopy_files
from jlapw.numerics.advice import warn
from jlapw.properties.bands.band_structure import band_path
from jlapw.properties.bands.metal import require_whole_bands
from jlapw.properties.lattice.phonon_spectrum import (
    PhononSpectrum,
    frequencies_along,
    mode_density,
    thermal_properties,
)
from jlapw.runtime.arguments import as_array, needs_values, number
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.system.status import CalculationError, Status
from jlapw.terms.catalogue import require, supports
from jlapw.workflows.jobs.checkpoint import Checkpoint, Place, checkpointed, resumes_with_first_defaults
from jlapw.workflows.jobs.problem import Problem
from jlapw.workflows.vibrations import nondiagonal, polar_modes, supercells
from jlapw.workflows.vibrations.supercells import Keywords

if TYPE_CHECKING:
    from phonopy import Phonopy

DENSITY_TOLERANCE = 1e-6  # soft modes rest on forces of some microhartrees per bohr
_MESH_SPACING = 0.05  # 1/bohr
_TENSORS = "dielectric tensor and Born charges"


@dataclass(frozen=True, eq=False, repr=False)
class PhononDispersion(PhononSpectrum):
    """The spectrum, and what tells how good it is."""

    kpts: tuple[int, ...]  # the mesh of the supercell
    acoustic_error: Float[np.ndarray, "3"]  # the acoustic frequencies at Gamma before the sum rule is imposed
    residual_force: float  # the largest in the perfect crystal, in hartree/bohr
    supercell: tuple[int, ...]  # of the given cell, which the force constants span
    runs: tuple[int, ...]  # the atoms in each displaced cell that was solved

    def write(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """phonopy_params.yaml, FORCE_SETS and, with LO-TO splitting, BORN."""
        write_phonopy_files(folder, self.phonopy, overwrite)

    def __repr__(self) -> str:
        formula = self.phonopy.unitcell.formula
        return f"PhononDispersion({formula}, supercell={self.supercell}, path={self.path.path!r})"


def _converged(
    store: Checkpoint, name: str, crystal: Crystal, model: Model, basis: Basis, start: State | None
) -> State:
    store.announce(f"{name}: {len(basis.kpoints.weights)} k-points, matrices of order {basis.size}")
    return store.run(name, crystal, model, basis, start)


def _require_forces(crystal: Crystal, model: Model, basis: Basis) -> None:
    """Traces the forces and computes nothing, so that a model without them is refused before the first run."""
    eqx.filter_eval_shape(lambda *inputs: forces(initial_state(*inputs)), crystal, model, basis)


def _finite_forces(state: State) -> Float[np.ndarray, "atom 3"]:
    if not np.isfinite(values := np.asarray(forces(state))).all():
        raise CalculationError(Status.NON_FINITE.explain(), Status.NON_FINITE)
    return values


class _Supercell:
    """One supercell with its displaced copies and their bases. Making it refuses spheres that would overlap."""

    def __init__(self, unit: supercells.Unit, phonons: "Phonopy", keywords: Keywords, name: str) -> None:
        self.phonons = phonons
        self.name = name
        self.perfect = supercells.perfect_supercell(unit.crystal, phonons)
        self.displaced = supercells.displaced_supercells(self.perfect, phonons)
        self.model = supercells.supercell_model(unit.crystal, unit.model, phonons)
        self.bases = supercells.shared_bases(self.perfect, self.displaced, self.model, keywords)

    def solve(self, store: Checkpoint) -> float:
        """Gives `phonons` its force constants, and returns the largest force in the perfect supercell.

        That is solved in the basis of each displaced one. So the errors of the grids cancel in the difference of
        their forces, and the displaced cell starts from the wave functions as well as the density.
        """
        count = len(self.displaced)
        perfect = f"{self.name}perfect supercell"
        start = None
        names = [f"{self.name}displacement {index + 1} of {count}" for index in range(count)]
        for place, (basis, members) in enumerate(self.bases):
            if pending := [(names[i], self.displaced[i]) for i in members if names[i] not in store.done]:
                own = perfect + f" {place + 1} of {len(self.bases)}" * (len(self.bases) > 1)
                start = _converged(store, own, self.perfect, self.model, basis, start)
                residual = _finite_forces(start)
                for name, crystal in pending:
                    moved = _finite_forces(_converged(store, name, crystal, self.model, basis, start))
                    store.add(name, np.stack([residual, moved]), keeping=[own])
        residual, moved = np.array([store.done[name] for name in names]).swapaxes(0, 1)
        _fit_force_constants(self.phonons, (moved - residual) * Hartree / Bohr)
        return float(np.linalg.norm(residual, axis=-1).max())


def _fit_force_constants(phonons: "Phonopy", forces: Float[np.ndarray, "displacement atom 3"]) -> None:
    phonons.forces = forces
    phonons.produce_force_constants(calculate_full_force_constants=False, show_drift=False)


def _small_cells(
    unit: supercells.Unit, whole: "Phonopy", repeats: tuple[int, ...], keywords: Keywords
) -> Iterator[tuple[Int[np.ndarray, "3 3"], Keywords]]:
    """The lattice and the keywords of each non-diagonal supercell. All have the k-points of the whole one."""
    period = np.diag(repeats) @ unit.given
    k_period = np.diag(keywords["kpts"]) @ period
    rotations = np.asarray(whole.primitive_symmetry.pointgroup_operations)
    first_point = np.linalg.solve(k_period, keywords["kshift"])
    for lattice, kpts in nondiagonal.small_cells(np.asarray(unit.crystal.cell), rotations, period, k_period):
        shift = np.round(kpts * (lattice @ first_point), 9) % 1
        share = np.linalg.det(lattice) / np.linalg.det(period)
        bands = keywords["bands"] and math.ceil(keywords["bands"] * share - 1e-6)
        yield lattice, keywords | {"kpts": kpts, "kshift": tuple(shift.tolist()), "bands": bands}


def _acoustic_frequencies(phonons: "Phonopy") -> Float[np.ndarray, "3"]:
    """Of a rigid translation: omega^2 are the eigenvalues of sum_ab Phi_ab over the mass of the cell."""
    stiffness = np.sum(np.asarray(phonons.force_constants), axis=(0, 1)) * Bohr**2 / Hartree
    squares = np.linalg.eigvalsh(stiffness + stiffness.T) / (2 * np.sum(phonons.masses) * _amu / _me)
    return np.sign(squares) * np.sqrt(abs(squares))


def _checked_temperatures(temperatures: Any) -> Float[np.ndarray, " temperature"]:
    if np.ndim(temperatures) != 1 or not len(temperatures):
        raise ValueError(f"temperatures is {temperatures!r}: give a list of them, in kelvin.")
    return np.array([number("a temperature", kelvin, 0, 1e6) for kelvin in temperatures])


@needs_values
@resumes_with_first_defaults
def phonon_dispersion(
    crystal: Crystal,
    model: Model,
    supercell: Sequence[int] | None = None,
    *,
    qpts: Sequence[int] | None = None,
    primitive: bool = True,
    solver: Solver | None = None,
    displacement: float = 0.02,
    path: str | None = None,
    points: int = 200,
    mesh: Sequence[int] | None = None,
    temperatures: Sequence[float] = range(0, 1001, 10),
    splitting: bool | None = None,
    born_charges: Float[np.ndarray, "atom 3 3"] | None = None,
    dielectric_tensor: Float[np.ndarray, "3 3"] | None = None,
    progress: Progress = False,
    announce: Callable[[str], object] | None = None,
    checkpoint: Place = None,
    **keywords: Any,
) -> PhononDispersion:
    """Frequencies are exact at the wave vectors that the supercell holds, and interpolated between them.

    supercell: repeats of the given cell; (2, 2, 2) by default. qpts: in its place, a mesh of wave vectors of the
        given cell. It gives the result of that supercell, from several small non-diagonal ones.
    primitive: the branches, wave vectors and sums are those of the primitive cell. False keeps the given one.
    keywords: those of `Basis.build`, for the given cell. `kpts` is rounded up to a multiple of `supercell` or `qpts`.
    solver: by default with a density tolerance of 1e-6. displacement: in bohr.
    path, points: as for `band_structure`. mesh: of wave vectors, for the density of states and the thermal sums.
    splitting: of LO and TO modes; by default for a polar insulator. It takes `born_charges` and
        `dielectric_tensor` if they are given, and computes them in the given cell if not.
    progress: as for `run`. announce: called with a line of text before each run.
    checkpoint: a JSON file that keeps each finished displacement and the running one. The same call goes on from it.
    """
    if not isinstance(crystal, Crystal) or not isinstance(model, Model):
        raise TypeError("Pass (crystal, model): Crystal.from_ase(atoms) and Model().")
    require(model, "energy")
    require(model, "supercell", cure="call jlapw.phonons on a supercell whose model is written for it")
    if splitting not in (None, True, False):
        raise ValueError(f"splitting is {splitting!r}: give True, False, or None to leave it to the crystal.")
    if qpts is None:
        repeats = supercells.checked_supercell(crystal, (2, 2, 2) if supercell is None else supercell)
    elif supercell is None:
        repeats = supercells.checked_qpts(crystal, qpts)
    else:
        raise ValueError("Both supercell and qpts are given: give one of them.")
    displacement = number("displacement", displacement, 1e-4, 0.3)
    unit = supercells.unit_cell(crystal, model, primitive and keywords.get("symmetry", True))
    route = band_path(unit.crystal, path, points)
    kelvins = _checked_temperatures(temperatures)
    q_mesh = checked_mesh(mesh_from_spacing(unit.crystal, _MESH_SPACING) if mesh is None else mesh)
    tensors = polar_modes.given_tensors(crystal, born_charges, dielectric_tensor)
    solver = solver or Solver(density_tolerance=as_array(DENSITY_TOLERANCE))

    basis = supercells.cell_basis(crystal, model, displacement, keywords)
    symmetric = supercells.keeps_all_symmetry(crystal, model, basis)

    def displaced_in(lattice: Int[np.ndarray, "3 3"]) -> "Phonopy":
        phonons = supercells.phonopy_of(unit.crystal, unit.model, lattice, symmetric)
        phonons.generate_displacements(distance=displacement * Bohr)
        return phonons

    phonons = displaced_in(np.diag(repeats) @ unit.given)
    settings = supercells.supercell_keywords(basis, repeats, keywords)
    if qpts is None:
        cells = [_Supercell(unit, phonons, settings, "")]
    else:
        small = list(_small_cells(unit, phonons, repeats, settings))
        cells = [
            _Supercell(unit, displaced_in(lattice), own, f"cell {index + 1} of {len(small)}, ")
            for index, (lattice, own) in enumerate(small)
        ]
    plan: list[np.ndarray] = [np.round(np.array(cell.phonons.displacements), 10) + 0.0 for cell in cells]
    if qpts is not None or unit.crystal is not crystal:
        plan += [cell.phonons.supercell_matrix for cell in cells]
    for cell in cells:
        for own, _ in cell.bases:
            schedule_for(own, solver, model.spins)  # what does not fit is refused before the first run
    wanted = polar_modes.may_be_polar(unit.crystal, phonons) if splitting is None else splitting
    lacks_tensors = wanted and not len(tensors)
    if lacks_tensors and splitting:
        what = "Born charges, unless born_charges and dielectric_tensor are given,"
        require(model, "local potential", what)
        require_whole_bands(crystal, model, basis.settings, "LO-TO splitting", "Leave splitting out.")
    if lacks_tensors and not supports(model, "velocity"):
        lacks_tensors = False
        warn("The phonons have no LO-TO splitting: with a hybrid, give born_charges and dielectric_tensor.")

    options = {"supercell": repeats, "supercell_basis": settings, "displacements": plan}
    problem = Problem("phonons", crystal, model, solver, basis, options, [[repeats, settings, *plan]])
    with checkpointed(checkpoint, problem, progress, announce) as store:
        if not store.done:
            _require_forces(crystal, model, basis)
        if lacks_tensors:
            if _TENSORS not in store.done or (splitting and not len(store.done[_TENSORS])):
                state = _converged(store, _TENSORS, crystal, model, basis, None)
                store.add(_TENSORS, polar_modes.computed_tensors(state, required=bool(splitting)))
                del state  # the supercells need its memory
            tensors = store.done[_TENSORS]
        residual_force = max(cell.solve(store) for cell in cells)
    if qpts is not None:
        constants = nondiagonal.joined_force_constants(phonons, [cell.phonons for cell in cells])
        _fit_force_constants(phonons, nondiagonal.harmonic_forces(phonons, constants))
    acoustic_error = _acoustic_frequencies(phonons)
    phonons.symmetrize_force_constants(show_drift=False)
    if len(tensors) and splitting in (None, True):
        phonons = polar_modes.with_splitting(phonons, tensors[[0, *unit.atoms + 1]])
    return PhononDispersion(
        phonons,
        route,
        frequencies_along(phonons, route),
        *mode_density(phonons, q_mesh),
        thermal_properties(phonons, q_mesh, kelvins),
        kpts=settings["kpts"],
        acoustic_error=acoustic_error,
        residual_force=residual_force,
        supercell=repeats,
        runs=tuple(len(each.symbols) for cell in cells for each in cell.displaced),
    )
