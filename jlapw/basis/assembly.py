"""From settings to the fields of a `Basis`, on the host: `assemble` chooses the waves, and `tabulate` does the rest."""

from collections.abc import Callable
from itertools import repeat
from typing import Any

import jax
import numpy as np
from ase.geometry import minkowski_reduce
from jaxtyping import Float

from jlapw.atom.elements import atomic_number
from jlapw.basis.choices import PRECISIONS
from jlapw.basis.coarse_mesh import coarse_mesh
from jlapw.basis.exchange import exchange_tables
from jlapw.basis.layout import layout_of, local_orbital_rows, preconditioner_rows, used_rows
from jlapw.basis.memory import LARGE_MATCHING, require_memory
from jlapw.basis.orbits import equivalent_atoms, symmetry_tables
from jlapw.basis.outline import Arithmetic, Outline, outline
from jlapw.basis.plane_waves import (
    STRAIN_MARGIN,
    KPoints,
    Room,
    Waves,
    field_waves,
    kpoint_waves,
    symmetric_metric,
)
from jlapw.basis.representatives import grid_orbits, wave_stars
from jlapw.basis.settings import Settings
from jlapw.basis.species import Sizes, species_tables
from jlapw.basis.symmetry import Group, fractional_positions
from jlapw.numerics.harmonics import gaunt
from jlapw.system.crystal import Crystal
from jlapw.system.sites import label_codes

_FEWEST_CORE_STATES = (
    4  # with the padding: they cost nothing, and the elements up to argon share their programs
)

Fields = dict[str, Any]  # the keywords of `Basis`


def chosen_waves(crystal: Crystal, settings: Settings, plan: Outline) -> tuple[KPoints, Waves]:
    metric = symmetric_metric(np.asarray(crystal.cell), plan.group)
    kpoints = kpoint_waves(metric, plan.points, plan.weights, settings.k_max)
    return kpoints, field_waves(metric, settings.k_max, settings.gmax_potential)


def assemble(
    crystal: Crystal, settings: Settings, padding: Callable[[KPoints, Waves], Room] | None = None
) -> Fields:
    """The keywords of `Basis`. `padding` takes its waves, and gives the room that they get."""
    plan = outline(crystal, settings)
    require_memory(plan.dimensions, jax.devices())
    kpoints, waves = chosen_waves(crystal, settings, plan)
    if padding is not None:
        room = padding(kpoints, waves)
        kpoints = kpoints.padded(room.waves)
        waves = waves.padded(room)
    heaviest = max(atomic_number(element.symbol) for element in settings.elements)
    elements = PRECISIONS[settings.precision].elements + 2 * (heaviest > 36)  # of the radial mesh
    return tabulate(crystal, settings, plan.group, plan.origin, plan.arithmetic, waves, kpoints, elements)


def tabulate(
    crystal: Crystal,
    settings: Settings,
    group: Group,
    origin: Float[np.ndarray, "3"],
    arithmetic: Arithmetic,
    waves: Waves,
    kpoints: KPoints,
    radial_elements: int,
) -> Fields:
    """The keywords of `Basis` for these choices. It makes none itself, so a stored basis comes back as it was."""
    cell = np.asarray(crystal.cell)
    fractional = fractional_positions(crystal) - origin
    sizes = _sizes(settings, radial_elements)
    kinds = settings.kinds(crystal)
    atoms = [settings.elements[kind] for kind in kinds]
    local_rows = local_orbital_rows(sizes.layout, atoms)
    fewest_waves = int(kpoints.mask.sum(axis=1).min())
    if not fewest_waves or settings.nspinor * (fewest_waves + len(local_rows)) < settings.vectors:
        raise ValueError(
            f"{fewest_waves} plane waves are too few for {settings.bands} bands: raise rkmax or lower bands."
        )
    is_large = len(atoms) * sizes.layout.rows.shape[1] * kpoints.mask.shape[1] > LARGE_MATCHING
    species = [species_tables(e, sizes, settings.lmax_in(e)) for e in settings.elements]
    equivalent = equivalent_atoms(group, cell, fractional)
    is_vector = settings.spinors == "free"
    symmetry = symmetry_tables(group, cell, equivalent, waves, settings.lmax_potential, is_vector)
    exchange = None
    if settings.qpts:
        exchange = exchange_tables(settings, species, group, kpoints.points, cell, fractional)
    return dict(
        reference=crystal,
        origin=origin,
        reduction=np.asarray(minkowski_reduce(cell)[1], dtype=float),
        tables=jax.tree.map(lambda *x: np.stack(x), *species),
        kinds=kinds,
        labels=label_codes(crystal.labels),
        kpoints=kpoints,
        coarse=coarse_mesh(kpoints, cell, group, is_large),
        exchange=exchange,
        k_top=np.array(STRAIN_MARGIN * settings.k_max),
        waves=waves,
        group=group,
        symmetry=symmetry,
        stars=wave_stars(group, cell, fractional, equivalent, waves, symmetry.waves),
        grid_orbits=grid_orbits(group, waves.grid),
        used_rows=used_rows(sizes.layout, [settings.lmax_in(atom) for atom in atoms]),
        local_rows=local_rows,
        preconditioner_rows=preconditioner_rows(sizes.layout, atoms, settings.k_max),
        gaunt=gaunt(settings.lmax_apw, settings.lmax_potential),
        numbers=np.array(settings.numbers()),
        choices=settings.with_numbers(repeat(0.0)),
        layout=sizes.layout,
        arithmetic=arithmetic,
        operations=len(group.rotations),
        has_symmetry=len(group.rotations) > 1,
        bands=settings.bands,
        vectors=settings.vectors,
        lmax_potential=settings.lmax_potential,
        spinors=settings.spinors,
    )


def _sizes(settings: Settings, radial_elements: int) -> Sizes:
    """The most that any element needs."""
    elements = settings.elements
    return Sizes(
        layout=layout_of(settings),
        lmax_potential=settings.lmax_potential,
        elements=radial_elements,
        core_states=max(_FEWEST_CORE_STATES, *(sum(1 + (shell.l > 0) for shell in e.core) for e in elements)),
        extra_channels=max(len(e.semicore + e.p_half) + len(e.high + e.contracted) for e in elements),
        p_half=any(e.p_half for e in elements),
        contracted=any(e.contracted for e in elements),
        k_max=settings.k_max,
        g_max=settings.gmax_potential,
        largest_radius=max(e.radius for e in elements),
    )
