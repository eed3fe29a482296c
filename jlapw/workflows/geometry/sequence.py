"""A sequence of crystals, as a relaxation or the calculator meets them. This is their one policy for the basis.

A new basis for every crystal would make the energy independent of the order, but it would jump at each change of
a radius or a wave, and forces would not be its derivative. So small moves keep the basis. After a large change it
is kept only if it gives nearly the energy of a new one.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jlapw.basis.basis import Basis
from jlapw.basis.demands import demands_of
from jlapw.basis.settings import Settings, choose_mesh, resolve_settings
from jlapw.basis.spinors import spinors_for
from jlapw.basis.variants import rebuilt, with_headroom
from jlapw.cycle.continuation import Change, bonding_change, continued, tightened
from jlapw.cycle.doubts import with_warnings
from jlapw.cycle.driver import run
from jlapw.cycle.solver import Solver
from jlapw.cycle.state import State
from jlapw.derivatives.differentiable import forces_and_stress
from jlapw.potential.field import Field
from jlapw.potential.term import Constraint
from jlapw.properties.lattice.relaxed import longest
from jlapw.runtime.modules import changed, replaced
from jlapw.system.crystal import Crystal, charges_of
from jlapw.system.model import Model
from jlapw.system.status import Status
from jlapw.terms.catalogue import supports, terms_of
from jlapw.workflows.geometry.basis_stress import (
    corrected_stress,
    cutoff_slope,
    energy_correction,
    volume_change,
)
from jlapw.workflows.geometry.tracking import (
    MOVING_CLEARANCE,
    bond_change,
    displacements,
    given_spheres_overlap,
    keeps_symmetry,
    misfit,
    strain_between,
    with_chosen_radii,
)

_AGREEMENT = 2e-5  # hartree per atom (0.54 meV), between a kept basis and a new one
_KEPT_STRAIN = 0.004  # at most, with the same G vectors
_OTHER_CRYSTAL_STRAIN = 0.15  # beyond it nothing of the last run is kept
_SAME_RADIUS = 0.006  # relative: a difference this small is not worth a run
_LONGEST_STEP = 0.4  # bohr: of one atom, in a step of an optimiser
_KEPT_BOND_CHANGE = 0.05  # relative; in one step, or twice as much in several
_KEPT_CHANGES = 4  # for the extrapolation
_STRAIN_LENGTH = 4.0  # bohr: a bond, by which a strain counts as a move


def _radii(settings: Settings) -> np.ndarray:
    return np.array([element.radius for element in settings.elements])


def _discrete(settings: Settings) -> Any:
    """The choices that do not vary smoothly with the radii."""
    shells = [(element.valence, element.semicore) for element in settings.elements]
    return settings.kpts, settings.qpts, settings.lmax_apw, settings.lmax_potential, shells


def _log_waves(basis: Basis) -> float:
    return float(np.log(np.asarray(basis.kpoints.weights) @ np.asarray(basis.kpoints.mask).sum(axis=1)))


def _same_problem(crystal: Crystal, model: Model, last: State) -> bool:
    """Another charge needs other bands, another kind of moments other wave functions, a hybrid its tables."""
    ours, theirs = ((c.symbols, c.labels, c.moments, charges_of(c)) for c in (crystal, last.crystal))
    same_demands = bool(eqx.tree_equal(demands_of(model), demands_of(last.model)))
    return same_demands and ours == theirs and spinors_for(crystal, model) == last.basis.spinors


def _step(crystal: Crystal, last: State) -> float:
    return longest(displacements(crystal, last.crystal))


def _with_starting_moments(state: State) -> State:
    """A run from this takes its charge, but the crystal's moments: one that has collapsed would never return."""
    return replaced(state, crystal=changed(state.crystal, moments=None))


def _has_its_moments(state: State) -> bool:
    """Whether every atom has kept half of its starting moment, so that the next run may start from this spin."""
    start = np.array(state.crystal.moments).reshape(len(state.crystal.symbols), -1)
    if not state.model.spin or not start.any() or terms_of(state.model, Constraint):
        return True
    found = np.asarray(state.spin_moments if state.crystal.noncollinear else state.moments[:, None])
    return bool(np.all(np.sum(found * start, axis=1) >= np.sum(start**2, axis=1) / 2))


def _restarted(crystal: Crystal, model: Model, basis: Basis, solver: Solver, last: State | None) -> State:
    return run(crystal, model, basis, solver, last and _with_starting_moments(last), progress=False).check()


def _loosened(solver: Solver, residual: float) -> Solver:
    """The energy's error is of second order in the residual, so the residual alone decides."""
    if residual <= solver.density_tolerance:
        return solver
    energy = max(residual, float(solver.energy_tolerance))
    return changed(solver, energy_tolerance=energy, density_tolerance=residual)


class Sequence:
    """`state` is that of the latest crystal. `energy_shift` takes its energy to a constant cutoff.

    A first `state` may have any basis, which is put to the test. `resumed` says that a sequence chose it.
    `strained` says that the cell will change, so that even the first basis should have room for a larger one.
    """

    def __init__(self, state: State | None = None, resumed: bool = False, strained: bool = False) -> None:
        self._is_strained = strained
        self._slope_basis: Basis | None = None
        self._begin(state, state.basis.reference if state and resumed else None, [])

    def _begin(self, state: State | None, tested: Crystal | None, agreeing: list[Settings]) -> None:
        self.state = state
        self.energy_shift = 0.0
        self._slope: float | None = None
        self._agreeing = agreeing  # new settings that were seen to give the energy of the kept ones
        self._tested = tested  # where that was last seen
        self._changes: tuple[Change, ...] = ()  # in the basis in use, the latest first
        # The last move, its density and its error.
        self._carried: tuple[np.ndarray, Field, float] | None = None

    def slope(self) -> float:
        """dE / d ln K of the basis in use."""
        assert self.state is not None
        if self._slope is None:
            self._slope, self._slope_basis = cutoff_slope(self.state, self._slope_basis)
        return self._slope

    def forces_and_stress(self, cell: bool) -> tuple[Array, Array]:
        """Of the latest state. For a `cell` that is free, the stress is that at a constant cutoff."""
        assert self.state is not None
        force, stress = forces_and_stress(self.state)
        return force, jnp.asarray(corrected_stress(self.state, stress, self.slope())) if cell else stress

    def advance(
        self,
        crystal: Crystal,
        model: Model,
        solver: Solver | None,
        keywords: dict[str, Any],
        residual: float = 0.0,
    ) -> State:
        """The converged state of `crystal`, or CalculationError. The run may stop at a larger `residual`."""
        keywords = {"clearance": MOVING_CLEARANCE} | keywords | {"model": model}
        last = self.state
        solver = solver or Solver()
        rough = _loosened(solver, residual)
        if last is None or not _same_problem(crystal, model, last):
            return self._start(crystal, model, rough, keywords)
        status, strain = misfit(crystal, last.basis)
        if strain > _OTHER_CRYSTAL_STRAIN:
            return self._start(crystal, model, rough, keywords)
        wanted = self._wanted(crystal, status, keywords)
        kept = last.basis.settings
        if wanted and (wanted.axis, wanted.polar) != (kept.axis, kept.polar):
            return self._start(crystal, model, rough, keywords)
        symmetry = keeps_symmetry(crystal, last.basis, status)

        def in_new_basis(settings: Settings, initial: State, solver: Solver) -> State:
            basis = rebuilt(
                crystal, settings._replace(symmetry=symmetry), last.basis, headroom=strain > 1e-12
            )
            self._changes = ()
            self._carried = None
            return _restarted(crystal, model, basis, solver, initial)

        if wanted and (Status.SPHERES_OVERLAP in status or wanted.kpts != kept.kpts):
            return self._adopt(in_new_basis(wanted, last, rough), wanted)
        rival = wanted if wanted and not self._known_to_agree(wanted) else None
        shift = 0.0
        enough = solver if rival else rough
        if not status and strain < _KEPT_STRAIN and self._keeps_waves(crystal, last, strain):
            state = self._in_same_basis(crystal, model, enough, last)
            shift = energy_correction(state, self.slope()) if abs(volume_change(state)) > 1e-12 else 0.0
        else:
            state = in_new_basis(kept, last, enough)
            if strain > 1e-12:
                self._slope = None
        if rival:
            fresh = in_new_basis(rival, state, solver)
            has_energy = supports(model, "energy")
            excess = float(fresh.free_energy - state.free_energy) - shift if has_energy else np.inf
            if abs(excess) > _AGREEMENT * len(crystal.symbols):
                return self._adopt(fresh, rival)
            self._agreeing.append(rival)
        self.state = state
        self.energy_shift = shift
        self._tested = crystal if wanted else self._tested
        return state

    def in_basis(
        self, crystal: Crystal, model: Model, solver: Solver, basis: Basis, residual: float
    ) -> State:
        """`advance` for a caller that keeps one basis, whatever the move."""
        solver = _loosened(solver, residual)
        if self.state is None:
            return self._adopt(_restarted(crystal, model, basis, solver, None), basis.settings)
        self.state = self._in_same_basis(crystal, model, solver, self.state)
        return self.state

    def tighten(self, solver: Solver, residual: float = 0.0) -> State:
        """Takes the latest run on to a smaller `residual`, or to the tolerances of `solver`."""
        assert self.state is not None
        self.state = with_warnings(tightened(self.state, _loosened(solver, residual)).check())
        return self.state

    def _wanted(self, crystal: Crystal, status: Status, keywords: dict[str, Any]) -> Settings | None:
        """The settings of a new basis, or None after a small move."""
        assert self.state is not None
        kept = self.state.basis.settings
        step = _step(crystal, self.state)
        touch = Status.SPHERES_OVERLAP in status
        on_path = step < _LONGEST_STEP and strain_between(crystal, self.state.crystal) < 1e-12
        if self._tested is not None and step < _LONGEST_STEP and not touch:
            gradual = bond_change(crystal, self.state.crystal) < _KEPT_BOND_CHANGE
            allowed = _KEPT_BOND_CHANGE * (2 if gradual else 1)
            near = strain_between(crystal, self._tested) < _KEPT_STRAIN
            mesh = keywords.get("kpts"), keywords.get("kspacing"), kept.precision
            same_mesh = on_path or choose_mesh(crystal, *mesh) == kept.kpts
            if near and same_mesh and bond_change(crystal, self._tested) < allowed:
                return None
        if given_spheres_overlap(crystal, keywords) or (touch and on_path):
            wanted = with_chosen_radii(crystal, kept, keywords)
        else:
            wanted = resolve_settings(crystal, **keywords)
        # The default mesh follows the symmetry, which a move may have lowered.
        meshes: Any = {"kpts": kept.kpts, "qpts": wanted.qpts and (kept.qpts or kept.kpts)}
        return wanted._replace(**meshes) if on_path and self._tested is not None else wanted

    def _in_same_basis(self, crystal: Crystal, model: Model, solver: Solver, last: State) -> State:
        if self._carried is not None:
            move, density, error = self._carried
            latest = Change(move, bonding_change(last, density), error + float(last.residual))
            self._changes = (latest, *self._changes)[:_KEPT_CHANGES]
            self._carried = None
        # The changes lead up to `last`, so they outlast a run that fails.
        deformation = np.linalg.solve(last.crystal.cell, crystal.cell) - np.eye(3)
        is_near = _step(crystal, last) < _LONGEST_STEP and abs(deformation).max() < 2 * _KEPT_STRAIN
        if self._tested is None or not is_near or not _has_its_moments(last):
            self._changes = ()
            return _restarted(crystal, model, last.basis, solver, last)
        move = np.append(displacements(crystal, last.crystal), _STRAIN_LENGTH * deformation)
        state, density = continued(crystal, model, solver, last, self._changes, move)
        with_warnings(state.check())
        self._carried = move, density, float(last.residual)
        return state

    def _start(self, crystal: Crystal, model: Model, solver: Solver, keywords: dict[str, Any]) -> State:
        basis = Basis.build(crystal, **keywords)
        self._slope_basis = None
        state = _restarted(crystal, model, with_headroom(basis) if self._is_strained else basis, solver, None)
        return self._adopt(state, state.basis.settings)

    def _adopt(self, state: State, settings: Settings) -> State:
        self._begin(state, state.crystal, [settings])
        return state

    def _keeps_waves(self, crystal: Crystal, last: State, strain: float) -> bool:
        """The energy goes with the logarithm of the number of waves, which the correction follows only on average.

        With N waves and s = dE / d ln K, a new basis differs by s (ln(N / N0) - ln(V / V0)) / 3.
        """
        if strain < 1e-12:
            return True
        gained = _log_waves(rebuilt(crystal, last.basis.settings, last.basis)) - _log_waves(last.basis)
        expected = np.log(float(crystal.volume / last.basis.reference.volume))
        return abs(self.slope() * (gained - expected) / 3) < _AGREEMENT * len(crystal.symbols) / 2

    def _known_to_agree(self, wanted: Settings) -> bool:
        radii = [_radii(each) for each in self._agreeing if _discrete(each) == _discrete(wanted)]
        return any(np.all(abs(_radii(wanted) / known - 1) < _SAME_RADIUS) for known in radii)
