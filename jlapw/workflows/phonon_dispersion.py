"""Phonons at any wave vector, from the forces in supercells with one displaced atom, through phonopy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from ase.units import Bohr, Hartree, _amu, _me
from jaxtyping import Float

from jlapw.basis.basis import Basis
from jlapw.basis.kpoints import mesh_from_spacing
from jlapw.basis.settings import checked_mesh
from jlapw.cycle.driver import Progress, run
from jlapw.cycle.solver import Solver
from jlapw.cycle.start import initial_state
from jlapw.cycle.state import State
from jlapw.derivatives.differentiable import forces
from jlapw.io.phonopy_files import write_phonopy_files
from jlapw.numerics.arguments import as_array, number
from jlapw.properties.band_structure import band_path
from jlapw.properties.phonon_spectrum import (
    PhononSpectrum,
    frequencies_along,
    mode_density,
    thermal_properties,
)
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.system.status import CalculationError, Status
from jlapw.workflows import polar_modes, supercells
from jlapw.workflows.checkpoint import Checkpoint, fingerprint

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

    def write(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """phonopy_params.yaml, FORCE_SETS and, with LO-TO splitting, BORN."""
        write_phonopy_files(folder, self.phonopy, overwrite)

    def __repr__(self) -> str:
        repeats = tuple(np.diag(self.phonopy.supercell_matrix).tolist())
        formula = self.phonopy.unitcell.formula
        return f"PhononDispersion({formula}, supercell={repeats}, path={self.path.path!r})"


@dataclass
class _Runs:
    """What all runs of one calculation have in common."""

    model: Model
    solver: Solver
    progress: Progress
    announce: Callable[[str], object]

    def converged(self, what: str, crystal: Crystal, basis: Basis, initial: State | None) -> State:
        self.announce(f"{what}: {len(basis.kpoints.weights)} k-points, matrices of order {basis.size}")
        return run(crystal, self.model, basis, self.solver, initial, progress=self.progress).check()


def _require_forces(crystal: Crystal, model: Model, basis: Basis) -> None:
    """Traces the forces and computes nothing, so that a model without them is refused before the first run."""
    eqx.filter_eval_shape(lambda *inputs: forces(initial_state(*inputs)), crystal, model, basis)


def _finite_forces(state: State) -> Float[np.ndarray, "atom 3"]:
    if not np.isfinite(values := np.asarray(forces(state))).all():
        raise CalculationError(Status.NON_FINITE.explain(), Status.NON_FINITE)
    return values


def _force_sets(
    perfect: Crystal,
    displaced: list[Crystal],
    bases: list[tuple[Basis, list[int]]],
    runs: _Runs,
    store: Checkpoint,
) -> Float[np.ndarray, "displacement 2 atom 3"]:
    """The forces in the perfect and in the displaced supercell.

    Both are computed in the same basis. So the errors of its grids cancel in their difference, and the displaced
    cell starts from the wave functions as well as the density.
    """
    names = [f"displacement {index + 1} of {len(displaced)}" for index in range(len(displaced))]
    start = None
    for basis, members in bases:
        if pending := [index for index in members if names[index] not in store.done]:
            start = runs.converged("perfect supercell", perfect, basis, start)
            residual = _finite_forces(start)
            for index in pending:
                moved = _finite_forces(runs.converged(names[index], displaced[index], basis, start))
                store.add(names[index], np.stack([residual, moved]))
    return np.array([store.done[name] for name in names])


def _acoustic_frequencies(phonons: "Phonopy") -> Float[np.ndarray, "3"]:
    """Of a rigid translation: omega^2 are the eigenvalues of sum_ab Phi_ab over the mass of the cell."""
    stiffness = np.sum(np.asarray(phonons.force_constants), axis=(0, 1)) * Bohr**2 / Hartree
    squares = np.linalg.eigvalsh(stiffness + stiffness.T) / (2 * np.sum(phonons.masses) * _amu / _me)
    return np.sign(squares) * np.sqrt(abs(squares))


def _checked_temperatures(temperatures: Any) -> Float[np.ndarray, " temperature"]:
    if np.ndim(temperatures) != 1 or not len(temperatures):
        raise ValueError(f"temperatures is {temperatures!r}: give a list of them, in kelvin.")
    return np.array([number("a temperature", kelvin, 0, 1e6) for kelvin in temperatures])


def phonon_dispersion(
    crystal: Crystal,
    model: Model,
    supercell: Sequence[int] = (2, 2, 2),
    *,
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
    checkpoint: str | Path | None = None,
    **keywords: Any,
) -> PhononDispersion:
    """Frequencies are exact at the wave vectors that the supercell holds, and interpolated between them.

    keywords: those of `Basis.build`, for the given cell. The supercell's mesh is `kpts` over `supercell`, rounded up.
    solver: by default with a density tolerance of 1e-6. displacement: in bohr.
    path, points: as for `band_structure`. mesh: of wave vectors, for the density of states and the thermal sums.
    splitting: of LO and TO modes; by default for a polar insulator. It takes `born_charges` and
        `dielectric_tensor` if they are given, and computes them in the given cell if not.
    progress: as for `run`. announce: called with a line of text before each run.
    checkpoint: a JSON file that keeps each finished displacement, and from which the same call goes on.
    """
    if not isinstance(crystal, Crystal) or not isinstance(model, Model):
        raise TypeError("Pass (crystal, model): Crystal.from_ase(atoms) and Model().")
    model._require_energy()
    if model.terms:
        raise ValueError(
            "Model(terms=...) gives the energy of one cell, and says nothing of a supercell: call jlapw.phonons "
            "on a supercell, with terms that are written for it."
        )
    if splitting not in (None, True, False):
        raise ValueError(f"splitting is {splitting!r}: give True, False, or None to leave it to the crystal.")
    repeats = supercells.checked_supercell(crystal, supercell)
    displacement = number("displacement", displacement, 1e-4, 0.3)
    route, kelvins = band_path(crystal, path, points), _checked_temperatures(temperatures)
    q_mesh = checked_mesh(mesh_from_spacing(crystal, _MESH_SPACING) if mesh is None else mesh)
    tensors = polar_modes.given_tensors(crystal, born_charges, dielectric_tensor)
    solver = solver or Solver(density_tolerance=as_array(DENSITY_TOLERANCE))
    runs = _Runs(model, solver, progress, announce or (print if progress is True else lambda line: None))

    basis = supercells.cell_basis(crystal, model, displacement, keywords)
    phonons = supercells.as_phonopy(crystal, model, basis, repeats)
    phonons.generate_displacements(distance=displacement * Bohr)
    settings = supercells.supercell_keywords(basis, repeats, keywords)
    steps = np.round(np.array(phonons.displacements), 10) + 0.0
    problem = fingerprint(crystal, model, solver, basis, repeats, settings, steps) if checkpoint else ""
    store = Checkpoint(checkpoint, problem)
    perfect = supercells.perfect_supercell(crystal, phonons)
    displaced = supercells.displaced_supercells(perfect, phonons)
    if not store.done:
        _require_forces(crystal, model, basis)
    large = replace(runs, model=supercells.supercell_model(crystal, model, phonons))
    bases = supercells.shared_bases(perfect, displaced, large.model, settings)

    wanted = polar_modes.may_be_polar(crystal, phonons) if splitting is None else splitting
    if wanted and not len(tensors):
        if _TENSORS not in store.done or (splitting and not len(store.done[_TENSORS])):
            state = runs.converged(_TENSORS, crystal, basis, None)
            store.add(_TENSORS, polar_modes.computed_tensors(state, required=bool(splitting)))
            del state  # the supercells need its memory
        tensors = store.done[_TENSORS]

    residual, moved = _force_sets(perfect, displaced, bases, large, store).swapaxes(0, 1)
    phonons.forces = (moved - residual) * Hartree / Bohr
    phonons.produce_force_constants(calculate_full_force_constants=False, show_drift=False)
    acoustic_error = _acoustic_frequencies(phonons)
    phonons.symmetrize_force_constants(show_drift=False)
    if len(tensors) and splitting in (None, True):
        phonons = polar_modes.with_splitting(phonons, tensors)
    return PhononDispersion(
        phonons,
        route,
        frequencies_along(phonons, route),
        *mode_density(phonons, q_mesh),
        thermal_properties(phonons, q_mesh, kelvins),
        kpts=settings["kpts"],
        acoustic_error=acoustic_error,
        residual_force=float(np.linalg.norm(residual, axis=-1).max()),
    )
