"""Symmetry, k-points and rough sizes: what is known of a basis before anything large is built."""

from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jlapw.basis.kpoints import irreducible_kpoints
from jlapw.basis.layout import layout_of
from jlapw.basis.memory import Dimensions
from jlapw.basis.settings import Settings
from jlapw.basis.spinors import DESCRIPTIONS
from jlapw.basis.symmetry import Group, group_with_directions, space_group
from jlapw.basis.unfolding import require_symmetric_q_mesh
from jlapw.system.crystal import Crystal

# "inversion": real coefficients about a centre of inversion. "standing": every k equals -k, and the
# basis functions are the real waves cos + sin.
Arithmetic = Literal["complex", "inversion", "standing"]


class Outline(NamedTuple):
    points: Float[np.ndarray, "k 3"]
    weights: Float[np.ndarray, " k"]
    group: Group  # about the origin
    origin: Float[np.ndarray, "3"]
    arithmetic: Arithmetic
    dimensions: Dimensions  # estimates


def usable_group(crystal: Crystal, settings: Settings) -> Group:
    """What is left of the crystal's symmetry by the directions of its moments, a core hole and an electric field."""
    if settings.directions:
        group = group_with_directions(crystal, np.reshape(settings.directions, (-1, 3)), settings.symmetry)
    else:
        group = space_group(crystal, settings.symmetry)
    if settings.axis:
        group = group.keeping_axis(settings.axis, np.asarray(crystal.cell))
    if settings.hole_atom is not None:
        group = group.keeping_atom(crystal, settings.hole_atom)
    return group.keeping_field(settings.polar) if settings.polar else group


def best_arithmetic(points: Float[np.ndarray, "k 3"], origin_is_centre: bool) -> Arithmetic:
    if origin_is_centre:
        return "inversion"
    return "standing" if np.allclose(2 * points, np.round(2 * points), rtol=0, atol=1e-10) else "complex"


def outline(crystal: Crystal, settings: Settings) -> Outline:
    """A sphere of radius K holds about Omega K^3 / (6 pi^2) plane waves, which gives the rough sizes."""
    group = usable_group(crystal, settings)
    points, weights, group = irreducible_kpoints(group, settings.kpts, settings.kshift)
    centre = group.inversion_centre()
    origin = np.zeros(3) if centre is None else centre
    arithmetic = best_arithmetic(points, centre is not None)
    if settings.qpts:
        require_symmetric_q_mesh(group, settings.qpts)
        arithmetic = "complex"  # as its pair densities are
    volume = abs(np.linalg.det(np.asarray(crystal.cell)))
    dimensions = Dimensions(
        atoms=len(crystal.symbols),
        species=len(settings.elements),
        spins=1 + any(crystal.moments),
        kpoints=len(points),
        waves=round(1.03 * volume * settings.k_max**3 / (6 * np.pi**2)),
        vectors=settings.vectors,
        rows=layout_of(settings).rows.shape[1],
        field_waves=round(1.06 * volume * settings.gmax_potential**3 / (12 * np.pi**2)),
        harmonics=(settings.lmax_potential + 1) ** 2,
        real=arithmetic != "complex",
        nspinor=settings.nspinor,
        qpoints=int(np.prod(settings.qpts or 0)),
        cosets=min(len(points), int(np.prod(settings.kpts) // np.prod(settings.qpts or settings.kpts))),
    )
    return Outline(points, weights, group.about(origin), origin, arithmetic, dimensions)


def _names(items: Any) -> str:
    return " ".join(map(str, items)) or "none"


def describe(crystal: Crystal, s: Settings, dimensions: Dimensions, order: str, operations: int) -> str:
    total = s.valence_electrons(crystal)
    spinors = "" if s.spinors == "none" else f" of spinors, for {DESCRIPTIONS[s.spinors]}"
    lines = [
        f"{crystal.formula}: {total} valence electrons, {s.bands} bands{spinors}",
        f"precision {s.precision}, {s.augmentation}, matrices of order {order} "
        f"({'real' if dimensions.real and dimensions.nspinor == 1 else 'complex'})",
        f"rkmax {s.rkmax:g} (K_max {s.k_max:.2f}/bohr), lmax_apw {s.lmax_apw}, "
        f"lmax_lapw {s.lmax_lapw}, lmax_potential {s.lmax_potential}, gmax_potential {s.gmax_potential:g}/bohr",
        f"k-mesh {s.kpts} shifted by {s.kshift}: {dimensions.kpoints} irreducible points, "
        f"{operations} symmetry operations",
    ]
    if s.qpts:
        pairs = dimensions.pair_solves(total / 2)
        lines.append(f"exact exchange on the mesh {s.qpts}: about {pairs:,} pair solves in each update")
    for name, e in s.by_name.items():
        p_half = f", p1/2 {_names(e.p_half)}" if e.p_half else ""
        contracted = f", contracted {_names(['spdf'[l] for l in e.contracted])}" * bool(e.contracted)
        lines += [
            f"{name}: radius {e.radius:g} bohr, core {_names(e.core)} (leak {e.leak:.1e}), "
            f"valence {_names(e.valence)}",
            f"  local orbitals: semicore {_names(e.semicore)}, APW+lo {_names('spdf'[: e.lmax_apw_lo + 1])}, "
            f"second derivative {_names(['spdf'[l] for l in e.second_derivatives])}{p_half}{contracted}",
        ]
    return "\n".join(lines)
