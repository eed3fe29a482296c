"""The X-ray spectrum of an element in a crystal: a core hole on each inequivalent site in turn, aligned and summed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jlapw.basis.basis import Basis
from jlapw.basis.settings import checked_mesh, checked_shift
from jlapw.basis.symmetry import Group
from jlapw.bloch.images import tensor_maps
from jlapw.cycle.solver import Solver
from jlapw.cycle.state import State
from jlapw.properties.bands.meshes import doubled_mesh
from jlapw.properties.core_spectra.core_dipoles import edge_states
from jlapw.properties.core_spectra.core_spectrum import (
    WIDEST_MARGIN,
    Broadening,
    CoreSpectrum,
    binned,
    summed,
)
from jlapw.properties.core_spectra.core_transitions import Ground, Lines, core_transitions, edge_splitting
from jlapw.properties.core_spectra.hole_energies import photon_offset
from jlapw.runtime.modules import changed
from jlapw.system.core_hole import CoreHole
from jlapw.system.crystal import Crystal
from jlapw.system.edges import EDGES
from jlapw.system.model import Model
from jlapw.terms.catalogue import fixed_moment, require, supports
from jlapw.workflows.core_holes import hole_cells
from jlapw.workflows.core_holes.hole_cells import GROUND, HoleCell, converged
from jlapw.workflows.jobs.checkpoint import Checkpoint, Place, checkpointed, resumes_with_first_defaults
from jlapw.workflows.jobs.problem import Problem, start_of
from jlapw.workflows.vibrations.supercells import supercell_mesh

_STORED_STEP = 2e-4  # hartree, between the lines that are kept
_FORMAT_1_MARGINS = 0.15, 0.3


class Request(NamedTuple):
    """What decides the lines of each site."""

    edge: str
    span: float
    electrons: float = 1.0  # in the hole; 0 for none
    removed: bool = False  # if not, they go into the bands
    emission: bool = False
    supercell: Sequence[int] | None = None
    kpts: Sequence[int] | None = None  # of the spectrum, for the given cell
    kshift: Sequence[float] | None = None


class Reports(NamedTuple):
    step: Callable[[State], object] = lambda state: None
    announce: Callable[[str], object] = lambda line: None


class EdgeSpectrum(NamedTuple):
    """Cross sections are for one atom: the sites' parts add up to the mean over all absorbing atoms."""

    total: CoreSpectrum
    parts: list[CoreSpectrum]
    sites: list[list[int]]
    supercell: tuple[int, ...]
    kpts: tuple[int, ...]  # of the spectrum, for the supercell
    alignment: str


def _stored(lines: Lines) -> np.ndarray:
    """One table: a row of the numbers, then a row for each line."""
    lines = binned(lines, _STORED_STEP)
    tensors = lines.tensors.reshape(-1, 9)
    table = np.column_stack([lines.energies, tensors.real, *[tensors.imag] * np.iscomplexobj(tensors)])
    numbers = np.minimum(lines[2:], np.finfo(float).max)
    return np.vstack([np.resize(numbers, table.shape[1]), table])


def _restored(table: np.ndarray) -> Lines:
    tensors = table[1:, 1:10] + (1j * table[1:, 10:] if table.shape[1] > 10 else 0)
    return Lines(table[1:, 0], tensors.reshape(-1, 3, 3), *table[0, :4].tolist())


def _over_equivalent(lines: Lines, group: Group, crystal: Crystal, members: list[int], atoms: int) -> Lines:
    """The sum over `members`, each turned from the first, over the number of absorbing `atoms`."""
    images = group.images(crystal, members[0])
    maps = tensor_maps(group, np.asarray(crystal.cell))
    turn = np.sum([maps[images == atom].mean(axis=0) for atom in members], axis=0) / atoms
    return lines._replace(tensors=(lines.tensors.reshape(-1, 9) @ turn).reshape(-1, 3, 3))


@dataclass
class _Sites:
    """Computes the lines of one site after another. The ground state is run when it is first needed."""

    cell: HoleCell
    basis: Basis
    request: Request
    store: Checkpoint
    initial: State | None
    by_energies: bool  # whether total energies place the edge

    @cached_property
    def ground(self) -> State:
        return converged(self.store, GROUND, self.cell.small, self.cell.small_model, self.basis, self.initial)

    def with_hole(self, hole: CoreHole) -> State:
        cell = self.cell
        model = changed(cell.model, core_hole=hole)
        crystal = cell.crystal
        if self.request.removed:
            crystal = changed(crystal, charge=float(crystal.charge) + self.request.electrons)
        basis = Basis.build(crystal, model=model, **cell.keywords)
        if fixed_moment(model) is not None:
            promoted = 0.0 if self.request.removed else self.request.electrons
            model = hole_cells.excited_model(model, self.ground, math.prod(cell.repeats), promoted)
        name = f"a {hole.level} hole on atom {hole.atom}"

        def start() -> State:
            empty = changed(model, core_hole=CoreHole(hole.atom, hole.level, 0.0, hole.spin))
            return hole_cells.from_small_cell(self.ground, cell.crystal, empty, basis, cell.repeats)

        return self.store.run(name, crystal, model, basis, start, f"{crystal.formula}: {name}")

    def add_lines(self, atom: int, mesh: Any) -> None:
        request = self.request
        level = EDGES[request.edge]
        if self.by_energies and "ground" not in self.store.done:
            energy = float(self.ground.free_energy) * math.prod(self.cell.repeats)
            self.store.add("ground", np.array(energy), keeping=[GROUND])
        if request.electrons:
            state = self.with_hole(CoreHole(atom, str(level), request.electrons, "both"))
        else:
            state = self.ground
        self.store.announce(f"{state.crystal.formula}: the {request.edge} transitions of atom {atom}")
        ground = Ground(float(self.cell.crystal.charge), fixed_moment(self.cell.model))
        # With the widest margin, a checkpoint serves any broadening.
        reach = request.span, WIDEST_MARGIN
        lines = core_transitions(state, atom, level, mesh, *reach, request.emission, ground)
        if self.by_energies:
            offset = photon_offset(state, float(self.store.done["ground"]), request.removed, ground.moment)
            lines = lines.shifted(offset + lines.core_level)
        self.store.add(f"atom {atom}", _stored(lines), keeping=[GROUND])


@resumes_with_first_defaults
def edge_spectrum(
    crystal: Crystal,
    model: Model,
    atoms: Sequence[int],
    request: Request,
    broadening: Broadening,
    solver: Solver,
    reports: Reports = Reports(),  # noqa: B008
    initial: State | None = None,
    checkpoint: Place = None,
    **keywords: Any,
) -> EdgeSpectrum:
    """The mean spectrum of `atoms`, which are of one element. `keywords` are those of `Basis.build`, for `crystal`.

    A hole is shared by both spins. With a whole one, total energies place each site's edge; else eigenvalues do.
    """
    require(model, "local potential", "a core-level spectrum")
    level = EDGES[request.edge]
    holes = [CoreHole(atom, str(level), request.electrons, "both") for atom in atoms if request.electrons]
    cell = hole_cells.hole_cell(crystal, model, holes, request.supercell if holes else (1, 1, 1), keywords)
    basis = cell.small_basis()
    settings = basis.settings
    for atom in {basis.kinds.tolist()[atom]: atom for atom in atoms}.values():  # before any run
        edge_splitting(edge_states(basis, atom, level), level, model)

    kpts = request.kpts or (settings.kpts if holes else doubled_mesh(settings.kpts))
    kpts = checked_mesh(supercell_mesh(kpts, cell.repeats))
    mesh = kpts, settings.kshift if request.kshift is None else checked_shift(request.kshift)
    group = hole_cells.site_group(cell.small, settings)
    members = hole_cells.inequivalent_sites(cell.small, group, atoms)

    request = request._replace(supercell=cell.repeats)
    options = request._asdict() | {"kpts": kpts, "kshift": mesh[1], "supercell_basis": cell.keywords}
    options["initial"] = start_of(initial, model)
    least_margin = broadening.margin(request.span)
    listed = [("xas", request, margin) for margin in _FORMAT_1_MARGINS if margin >= least_margin]
    is_plain = fixed_moment(model) is None and not float(crystal.charge)
    fault = "" if is_plain else "misplace the edge of an ion, or of a cell with a fixed moment"
    problem = Problem("xas", cell.small, cell.small_model, solver, basis, options, listed, fault)
    by_energies = request.electrons == 1 and supports(cell.model, "energy")
    parts = []
    with checkpointed(checkpoint, problem, reports.step, reports.announce) as store:
        sites = _Sites(cell, basis, request, store, initial, by_energies)
        wanted = [each[0] for each in members if f"atom {each[0]}" not in store.done]
        models = (changed(cell.model, core_hole=hole) for hole in holes if hole.atom in wanted)
        cell.require_room(models, solver)
        for each in members:
            if each[0] in wanted:
                sites.add_lines(each[0], mesh)
            lines = _restored(store.done[f"atom {each[0]}"])
            parts.append(_over_equivalent(lines, group, cell.small, each, len(atoms)))
    name = f"{crystal.symbols[atoms[0]]} {request.edge}"
    total, spectra = summed(parts, broadening, name, request.emission)
    alignment = "total energies" if by_energies else "eigenvalues"
    return EdgeSpectrum(total, spectra, members, cell.repeats, kpts, alignment)
