"""From settings to the fields of a `Basis`, on the host: `assemble` chooses the waves, and `tabulate` does the rest."""

from functools import partial
from itertools import repeat
from typing import Any

import jax
import numpy as np
from ase.geometry import minkowski_reduce
from jaxtyping import Float, Int

from jlapw.atom.elements import atomic_number
from jlapw.basis.choices import PRECISIONS
from jlapw.basis.coarse_mesh import coarse_mesh
from jlapw.basis.confined_modes import mode_counts
from jlapw.basis.exchange import exchange_tables
from jlapw.basis.layout import Layout, UsedRows, local_orbital_rows, preconditioner_rows, used_rows
from jlapw.basis.memory import LARGE_MATCHING, require_memory
from jlapw.basis.orbits import Symmetry, atom_carriers, atom_orbits
from jlapw.basis.outline import Arithmetic, outline
from jlapw.basis.plane_waves import (
    STRAIN_MARGIN,
    KPoints,
    Waves,
    field_waves,
    kpoint_waves,
    symmetric_metric,
    wave_orbits,
)
from jlapw.basis.representatives import Stars, grid_orbits, wave_stars
from jlapw.basis.settings import Settings
from jlapw.basis.species import Sizes, species_tables
from jlapw.basis.symmetry import Group, cartesian
from jlapw.numerics.harmonics import gaunt
from jlapw.system.crystal import Crystal
from jlapw.system.sites import label_codes

_MOST_PADDING = 1.35  # times the plane waves at one k, to reuse a compiled program


def assemble(
    crystal: Crystal,
    settings: Settings,
    like: tuple[KPoints, Waves, Stars | None, UsedRows | None] | None = None,
) -> dict[str, Any]:
    """The keywords of `Basis`. Its lists are padded to the shapes of `like`, if those have room and waste little."""
    plan = outline(crystal, settings)
    require_memory(plan.dimensions, jax.devices())
    metric = symmetric_metric(np.asarray(crystal.cell), plan.group)
    waves = field_waves(metric, settings.k_max, settings.gmax_potential)
    kpoints = kpoint_waves(metric, plan.points, plan.weights, settings.k_max)
    if like is not None:
        other_kpoints, other_waves = like[:2]
        length = other_kpoints.mask.shape[1]
        if 1 <= length / kpoints.mask.shape[1] <= _MOST_PADDING:
            kpoints = kpoint_waves(metric, plan.points, plan.weights, settings.k_max, length)
            waves = waves.padded_like(other_waves)
    heaviest = max(atomic_number(element.symbol) for element in settings.elements)
    radial_elements = PRECISIONS[settings.precision].elements + 2 * (heaviest > 36)
    fields = tabulate(
        crystal, settings, plan.group, plan.origin, plan.arithmetic, waves, kpoints, radial_elements
    )
    if like and fields["stars"] and (stars := like[2]):
        fields["stars"] = fields["stars"].padded(len(stars.first), len(stars.coupled_members))
    if like and fields["used_rows"] and (used := like[3]):
        fields["used_rows"] = fields["used_rows"].padded(len(used.rows))
    return fields


def tabulate(
    crystal: Crystal,
    settings: Settings,
    group: Group,
    origin: Float[np.ndarray, "3"],
    arithmetic: Arithmetic,
    waves: Waves,
    kpoints: KPoints,
    radial_elements: int,
) -> dict[str, Any]:
    """The keywords of `Basis` for these choices. It makes none itself, so a stored basis comes back as it was."""
    cell = np.asarray(crystal.cell)
    fractional = np.asarray(crystal.positions) @ np.linalg.inv(cell) - origin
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
    carriers = atom_carriers(group, cell, fractional)
    symmetry = _symmetry(group, cell, carriers, waves, settings)
    return dict(
        reference=crystal,
        origin=origin,
        reduction=np.asarray(minkowski_reduce(cell)[1], dtype=float),
        tables=jax.tree.map(lambda *x: np.stack(x), *species),
        kinds=kinds,
        labels=label_codes(crystal.labels),
        kpoints=kpoints,
        coarse=coarse_mesh(kpoints.points, kpoints.weights, cell, group, is_large),
        exchange=exchange_tables(settings, species, group, kpoints.points, cell, fractional)
        if settings.qpts
        else None,
        k_top=np.array(STRAIN_MARGIN * settings.k_max),
        waves=waves,
        group=group,
        symmetry=symmetry,
        stars=wave_stars(group, cell, fractional, carriers, waves, symmetry.waves),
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
    local_counts = tuple(max(e.local_orbitals(l) for e in elements) for l in range(4))
    largest = max(e.radius for e in elements)
    modes = mode_counts(largest * settings.k_max, settings.lmax_apw)
    lmax_valence = max(1, *(shell.l for e in elements for shell in e.valence))
    slopes = tuple(range(min(e.lmax_apw_lo for e in elements) + 1, settings.lmax_lapw + 1))
    return Sizes(
        layout=Layout(settings.lmax_apw, local_counts, modes, slopes, lmax_valence, settings.penalty),
        lmax_potential=settings.lmax_potential,
        elements=radial_elements,
        core_states=max(1, *(sum(1 + (shell.l > 0) for shell in e.core) for e in elements)),
        extra_channels=max(len(e.semicore + e.p_half) + len(e.high + e.contracted) for e in elements),
        p_half=any(e.p_half for e in elements),
        contracted=any(e.contracted for e in elements),
        k_max=settings.k_max,
        g_max=settings.gmax_potential,
        largest_radius=largest,
    )


def _symmetry(
    group: Group,
    cell: Float[np.ndarray, "3 3"],
    atoms: tuple[Int[np.ndarray, " atom"], Int[np.ndarray, "atom 48"]],
    waves: Waves,
    settings: Settings,
) -> Symmetry:
    first, carriers = atoms
    sites, site_of = np.unique(first, return_inverse=True)
    on_atoms = partial(atom_orbits, group, cell, first, carriers, settings.lmax_potential)
    magnetisation = None
    if settings.spinors == "free" and len(group.rotations) > 1:
        magnetisation = on_atoms(spin=True), wave_orbits(group, waves, group.spin_rotations(cell))
    return Symmetry(
        atoms=on_atoms(),
        waves=wave_orbits(group, waves),
        rotations=np.resize(cartesian(group.point_group, cell), (48, 3, 3)),
        sites=sites,
        site_of=site_of,
        carriers=cartesian(group.rotations, cell)[carriers],
        carrier_signs=1.0 * group.time_signs[carriers],
        magnetisation=magnetisation,
    )
