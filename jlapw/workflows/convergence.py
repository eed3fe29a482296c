"""Raises the k-mesh, and then the cutoff, until a quantity stops changing. The radii and the smearing stay."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from jlapw.basis.basis import Basis
from jlapw.basis.kpoints import MAX_KPOINTS, mesh_from_spacing
from jlapw.basis.settings import Settings, resolve_settings
from jlapw.cycle.batches import planned_shortage
from jlapw.cycle.driver import Progress
from jlapw.cycle.solver import Solver
from jlapw.cycle.state import State
from jlapw.derivatives.differentiable import forces, stress
from jlapw.numerics.advice import warn
from jlapw.properties.bands.band_structure import band_gap, band_structure
from jlapw.properties.bands.metal import require_whole_bands
from jlapw.properties.convergence import QUANTITIES, Convergence, Series
from jlapw.properties.fields.slab import vacuum_plane, work_function
from jlapw.properties.lattice.dielectric import dielectric_tensor
from jlapw.properties.nuclei.nuclear_sites import field_gradients, require_quadrupoles
from jlapw.runtime.arguments import needs_values, number
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.system.vacuum import periodic_frame
from jlapw.terms.catalogue import depends_on_start, require
from jlapw.workflows.jobs.checkpoint import Place, checkpointed, resumes_with_first_defaults
from jlapw.workflows.jobs.problem import Problem

Keywords = dict[str, Any]
_MESH_STEP = 1.25  # along each axis: twice the points
_CUTOFF_STEP = 1.08  # a quarter more plane waves
_LARGEST_RKMAX = 14.0  # in the largest sphere: beyond it the basis is nearly dependent
_MEASURES: dict[str, Callable[[State], Any]] = {
    "energy": lambda state: float(state.free_energy) / len(state.crystal.symbols),
    "gap": lambda state: band_gap(state, band_structure(state, points=60)),
    "forces": forces,
    "stress": stress,
    "moments": lambda state: np.append(state.moment, state.moments),
    "efg": field_gradients,
    "work-function": work_function,
    "dielectric": dielectric_tensor,
}


def _meshes(crystal: Crystal, first: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """Each keeps the symmetry, has no fewer points along any axis, and half as many more in all.

    Across a vacuum, which needs only one point, each has those of the first.
    """
    yield first
    periodic = periodic_frame(crystal).periodic
    lengths = 2 * np.pi * np.linalg.norm(np.linalg.inv(np.asarray(crystal.cell)), axis=0)
    last = first
    spacing = (lengths / first)[periodic].max()
    while True:
        spacing /= _MESH_STEP
        needed = mesh_from_spacing(crystal, spacing)
        mesh = tuple(given if count == 1 else count for count, given in zip(needed, first))
        if math.prod(mesh) > MAX_KPOINTS:
            return
        if np.greater_equal(mesh, last).all() and np.prod(mesh) >= 1.5 * np.prod(last):
            yield (last := mesh)


def _cutoffs(crystal: Crystal, model: Model, settings: Settings, kpts: tuple[int, ...]) -> Iterator[Keywords]:
    """The cutoffs of the potential and of l grow with that of the waves."""
    yield (first := settings.keywords() | {"kpts": kpts})
    largest = settings.k_max * max(element.radius for element in settings.elements)
    factors = (_CUTOFF_STEP**n for n in itertools.count(1))
    for factor in itertools.takewhile(lambda x: x * largest <= _LARGEST_RKMAX, factors):
        rkmax = round(settings.rkmax * factor, 2)
        gmax = float(np.ceil(10 * settings.gmax_potential * rkmax / settings.rkmax)) / 10
        own: Keywords = first | {"rkmax": rkmax, "gmax_potential": gmax, "lmax_apw": None}
        needed = resolve_settings(crystal, model=model, **own).lmax_apw
        yield own | {"lmax_apw": max(needed, settings.lmax_apw)}


def _label(own: Keywords) -> str:
    return f"kpts {own['kpts']}, rkmax {own['rkmax']:g}"


def _require_quantity(crystal: Crystal, model: Model, quantity: Any, tolerance: Any, checkpoint: Any) -> None:
    if callable(quantity):
        if tolerance is None or checkpoint is not None:
            raise ValueError("A function as the quantity needs a tolerance, and can have no checkpoint.")
    elif quantity not in QUANTITIES:
        raise ValueError(
            f"Unknown quantity {quantity!r}: use {', '.join(QUANTITIES)}, or a function of a state."
        )
    if quantity in ("energy", "forces", "stress"):
        require(model, "energy")
    if quantity == "dielectric":
        require(model, "local potential", "the dielectric tensor")
    if quantity == "work-function":
        vacuum_plane(crystal)
    if quantity == "moments" and not model.spin:
        raise ValueError(
            "Without spin there are no moments: give starting moments, or name another quantity."
        )


@needs_values
@resumes_with_first_defaults
def converge(
    crystal: Crystal,
    model: Model,
    quantity: str | Callable[[State], Any] = "energy",
    tolerance: float | None = None,
    *,
    solver: Solver | None = None,
    max_steps: int = 8,
    progress: Progress = False,
    announce: Callable[[str], object] | None = None,
    checkpoint: Place = None,
    **keywords: Any,
) -> Convergence:
    """The first mesh, and on it the first cutoff, at which `quantity` agrees with the next two within `tolerance`.

    quantity: "energy" (free, per atom), "gap", "forces", "stress", "moments", "efg", "work-function", "dielectric", or
        a function of a state. Every component of an array must agree.
    tolerance: in hartree and bohr; each named quantity has a default. max_steps: runs in each series.
    keywords: those of `Basis.build`. They are the start, so begin low to find the cheapest settings.
    progress: as for `run`. announce: called with a line of text before each run.
    checkpoint: a JSON file that keeps each finished run and the running one, and from which the same call goes on.

    Check `converged` of the result. Its `keywords` go to `Basis.build`, and `plot` draws it.
    """
    if not isinstance(crystal, Crystal) or not isinstance(model, Model):
        raise TypeError("Pass (crystal, model): Crystal.from_ase(atoms) and Model().")
    _require_quantity(crystal, model, quantity, tolerance, checkpoint)
    name, function = ("the quantity", quantity) if callable(quantity) else (quantity, _MEASURES[quantity])
    if tolerance is None:
        tolerance = QUANTITIES[name].tolerance / abs(QUANTITIES[name].scale)
    tolerance = number("tolerance", tolerance, 1e-14, 1e6)
    max_steps = number("max_steps", max_steps, 3, 100, whole=True)
    solver = solver or Solver()
    basis = Basis.build(crystal, model=model, **keywords)
    if "qpts" in basis.settings.keywords():
        raise ValueError("The mesh of exact exchange has to grow with the k-mesh here: leave qpts out.")
    if quantity == "efg":
        require_quadrupoles(basis.settings.lmax_potential)
    if quantity == "dielectric":
        require_whole_bands(crystal, model, basis.settings, "dielectric tensor")
    last: State | None = None

    def measure(own: Keywords) -> np.ndarray:
        nonlocal last
        if (label := _label(own)) not in store.done:
            store.announce(label)
            # A coarse mesh may lose a moment or an orbital order, and a run that began there would not find it again.
            start = None if depends_on_start(model) else last
            last = store.run(label, crystal, model, Basis.build(crystal, model=model, **own), start)
            if not np.isfinite(value := np.asarray(function(last), float)).all():
                raise ValueError(
                    f"With {label}, {name} is not finite: test a quantity that this crystal has."
                )
            store.add(label, value)
        return store.done[label]

    def series(trials: Iterable[Keywords], varied: str) -> tuple[Series, Keywords | None]:
        """It ends when the last three values agree, since two may do so by chance, or where the memory does."""
        tried: list[Keywords] = []
        values = []
        for own in itertools.islice(trials, max_steps):
            is_new = tried and _label(own) not in store.done
            if is_new and (refusal := planned_shortage(crystal, model, solver, own)):
                warn(f"The series ends before {_label(own)}. {refusal}")
                break
            tried.append(own)
            values.append(measure(own))
            if len(values) > 2 and np.ptp(values[-3:], axis=0).max() <= tolerance:
                return Series([each[varied] for each in tried], values, len(values) - 3), tried[-3]
        return Series([each[varied] for each in tried], values, None), None

    settings = basis.settings
    first = settings.keywords()
    chosen: Keywords | None = first
    cutoffs = Series([], [], None)
    fault = "lose a magnet on a coarse mesh, and not find it again" * model.spin
    problem = Problem("converge", crystal, model, solver, basis, {"quantity": name}, [[name]], fault)
    with checkpointed(checkpoint, problem, progress, announce) as store:
        if periodic_frame(crystal).periodic.any():
            trials = (first | {"kpts": mesh} for mesh in _meshes(crystal, settings.kpts))
            meshes, chosen = series(trials, "kpts")
        else:
            meshes = Series([settings.kpts], [measure(first)], 0)
        if chosen is not None:
            cutoffs, chosen = series(_cutoffs(crystal, model, settings, chosen["kpts"]), "rkmax")
    result = Convergence(name, tolerance, meshes, cutoffs, chosen)
    if not result.converged:
        warn(shortfall(result))
    elif abs(np.array(meshes.values + cutoffs.values)).max() < 1e-6 * tolerance:
        warn(f"In every run {name} is zero, which tests nothing: move an atom, or name another quantity.")
    return result


def shortfall(result: Convergence) -> str:
    """Why it has not converged, and the cure."""
    if result.meshes.chosen is None:
        return (
            f"Up to the mesh {result.meshes.settings[-1]}, {result.quantity} has not settled: raise max_steps "
            "(--max-steps) or the tolerance, or in a metal the smearing."
        )
    return (
        f"Up to rkmax {result.cutoffs.settings[-1]:g}, {result.quantity} has not settled: raise the tolerance or "
        f"max_steps (--max-steps). No sphere is taken beyond R K_max = {_LARGEST_RKMAX:g}, so it must start lower."
    )
