"""The dipole of a slab, a wire or a molecule, and the work functions of a slab."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.units import Bohr
from jaxtyping import Array, Float

from jlapw.basis.basis import Basis
from jlapw.cycle.state import State, StateArrays, state_arrays, state_geometry
from jlapw.numerics.advice import warn
from jlapw.numerics.linear import nan_unless
from jlapw.potential.dipole import corrected, dipole, vacua_of
from jlapw.potential.electrostatics import pseudodensity
from jlapw.potential.term import ElectrostaticTerm
from jlapw.properties.fields.real_space import potential_of
from jlapw.runtime.arguments import is_concrete, needs_values
from jlapw.system.crystal import Crystal
from jlapw.system.vacuum import OPEN_GAP, gaps_between, vacua
from jlapw.terms.catalogue import terms_of

_LEAST_VACUUM = 12.0  # bohr between the faces' planes of nuclei, below which a work function is refused
_NO_BOND = 2.0  # bohr: nothing bonds across a gap that exceeds two covalent radii by this much


def _require_neutral(crystal: Crystal) -> None:
    if is_concrete(crystal.charge) and float(crystal.charge):
        raise ValueError(
            "A charged cell has no vacuum level, and its dipole depends on the origin: leave the charge out."
        )


def require_open_direction(crystal: Crystal) -> None:
    """Raises ValueError unless the crystal has a dipole: it must be neutral, and a slab, a wire or a molecule."""
    if (width := vacua(crystal).widths[0]) < OPEN_GAP:
        raise ValueError(
            f"A dipole needs a slab, a wire or a molecule with {OPEN_GAP:g} bohr between its images, and the widest "
            f"gap here is {width:.1f}: add vacuum."
        )
    _require_neutral(crystal)


def vacuum_plane(crystal: Crystal) -> tuple[Float[np.ndarray, "3"], float]:
    """The Miller indices of the planes beside the widest vacuum, and the fractional height of its middle."""
    families, widths = vacua(crystal)
    if widths.max() < _LEAST_VACUUM:
        raise ValueError(
            f"A work function needs a slab with {_LEAST_VACUUM:g} bohr between its faces: add vacuum."
        )
    _require_neutral(crystal)
    return families[0], gaps_between(crystal, families)[1][0]


def _warn_of_narrow_gap(basis: Basis) -> None:
    """A molecule in a tight box looks like a wire or a layer, and would lose a component with no word."""
    crystal = basis.reference
    allowed = np.asarray(basis.symmetry.rotations).mean(axis=0)
    unbonded = 2 * max(covalent_radii[atomic_numbers[s]] for s in crystal.symbols) / Bohr + _NO_BOND
    for family, width in zip(*vacua(crystal)):
        normal = np.linalg.solve(np.asarray(crystal.cell), family)
        normal /= np.linalg.norm(normal)
        if unbonded < width < OPEN_GAP and abs(allowed @ normal).max() > 1e-3:
            warn(
                f"The dipole along {(normal.round(3) + 0.0).tolist()} is left out, since the images are only "
                f"{width:.1f} bohr apart there. Unless that direction is periodic, add vacuum to reach "
                f"{OPEN_GAP:g} bohr."
            )


@eqx.filter_jit
def _dipole_moment(state: StateArrays) -> Float[Array, "3"]:
    geometry = state_geometry(state)
    families, widths = vacua_of(state.basis)
    now = gaps_between(state.crystal, families, jnp)[0]
    charge = pseudodensity(geometry, state.density.total()).waves
    moment = dipole(geometry, charge, families, jnp.maximum(widths, now) >= OPEN_GAP)
    symmetric = state.basis.symmetry.rotations.mean(axis=0) @ moment  # the cuts may have less symmetry
    return nan_unless(state.converged & (now.max() >= OPEN_GAP), symmetric)


def dipole_moment(state: State) -> Float[Array, "3"]:
    """The dipole of electrons and nuclei: minus the energy's slope in an electric field. Differentiable.

    Args:
        state: converged, of a neutral slab, wire or molecule.

    Returns:
        A Cartesian vector, in e bohr. It has a component across every vacuum of 9 bohr or more: along the normal of a
            slab, across a wire, and in all directions for a molecule. Along a periodic direction it is zero.

    Raises:
        ValueError: if there is no such vacuum, or if the cell is charged, since its dipole then depends on the origin.
        CalculationError: if the state has not converged. Inside jit, that or a missing vacuum gives NaN.
    """
    if is_concrete((state.crystal, state.basis)):
        require_open_direction(state.crystal)
        _warn_of_narrow_gap(state.basis)
    return _dipole_moment(state_arrays(state.check()))


@needs_values
def work_function(state: State) -> float:
    """A slab's work function: the electrostatic potential midway across the vacuum, minus the Fermi energy.

    Args:
        state: converged, of a neutral slab with at least 12 bohr between its faces.

    Returns:
        The mean of the two faces, in hartree. `work_functions` tells them apart.

    Raises:
        ValueError: if the vacuum is narrower, or the cell is charged.
        CalculationError: if the state has not converged.
    """
    basis = state.check().basis
    family, middle = vacuum_plane(state.crystal)
    miller = np.asarray(basis.waves.miller)
    waves = np.asarray(potential_of(state_arrays(state), False).waves[0])
    normal = ~np.cross(miller, family).any(axis=1)
    order = miller @ family / (family @ family)
    phases = np.exp(2j * np.pi * order * (middle - family @ np.asarray(basis.origin)))
    vacuum_level = 2 * ((waves[0] + 1j * waves[1]) * phases)[normal].sum().real  # V(G = 0) = 0
    return float(vacuum_level - state.fermi_energy)


@needs_values
def work_functions(state: State) -> tuple[float, float]:
    """The work function of each face of a slab: `work_function` +- 2 pi dipole / area.

    Args:
        state: as for `work_function`. Faces that differ need Model(dipole_correction=True).

    Returns:
        In hartree, that of the lower face, and that of the upper, to which the normal points.

    Raises:
        ValueError: as `work_function` does, if the faces differ without the dipole correction, or for a polar molecule
            or wire.
        CalculationError: if the state has not converged.
    """
    mean = work_function(state)
    crystal = state.crystal
    normal = np.linalg.solve(np.asarray(crystal.cell), vacuum_plane(crystal)[0])  # of length area / volume
    along = float(np.asarray(_dipole_moment(state_arrays(state))) @ normal)
    half_step = 2 * np.pi * along / (float(crystal.volume) * float(normal @ normal))
    if abs(half_step) > 1e-4:
        if corrected(vacua(state.basis.reference))[1]:
            raise ValueError(
                "A molecule or a wire has no two faces. For a layer of them, make the vacuum across it 1.5 times as "
                "wide as the gaps within it, and use Model(dipole_correction=True)."
            )
        if not any(term.cancels_images for term in terms_of(state.model, ElectrostaticTerm)):
            raise ValueError("The two faces of this slab differ: run it with Model(dipole_correction=True).")
    return mean + half_step, mean - half_step
