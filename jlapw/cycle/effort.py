"""How exactly a step solves for its bands. A density that is still far off needs little.

While the residual is large, a step takes a coarse mesh, single precision and loose tolerances. The last steps take
none of these, so they change the path of a run and not its result.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jlapw.basis.basis import BasisArrays
from jlapw.bloch.solve import Effort
from jlapw.cycle.kohn_sham import Solution
from jlapw.cycle.state import Carry
from jlapw.density.occupations import PerBand, diagonal

_VECTOR_ERROR = 0.05  # allowed in a vector, relative to the last residual
_LOOSEST_ERROR = 3e-4  # hartree: the most that is allowed in the energy of a full band near the Fermi level
_VALENCE_WIDTH = 0.3  # hartree: a band deeper than this below the Fermi level gets a looser tolerance
_EMPTY_BAND_ERROR = 2e-7  # hartree: the tightest tolerance of an empty band
_KRAMERS_ERROR = 1e-9  # hartree, for empty spinors where k equals -k
# The factor by which a step loosens the tolerance of empty bands; see `_band_tolerance`.
_EMPTY_BAND_DELAY = 300.0
_COARSE_RESIDUAL = 0.02  # one step on, the residual is about the coarse mesh's own error
_COARSE_STEPS = 8  # at most: a metal may never settle on few points
_SINGLE_RESIDUAL = 5e-4  # single precision leaves noise of up to 1e-5 in the residual
_LAST_STEPS = 30.0  # the residual falls by about this in the two steps whose energies are compared


def _band_tolerance(
    basis: BasisArrays, solution: Solution, residual: Float[Array, ""], delay: float = 1.0
) -> PerBand:
    """The error allowed in each band's energy, in hartree: about (_VECTOR_ERROR residual)^2 / occupation.

    A vector's error enters the density in first order and by its occupation, and its energy in second order. `delay`
    loosens the tolerance of empty bands, since each later step improves them at no cost.
    """
    filled = jnp.clip((_VECTOR_ERROR * residual) ** 2, 1e-19, _LOOSEST_ERROR)
    least: Any = _EMPTY_BAND_ERROR
    if basis.spinors == "unpolarised" and not basis.has_kramers_pairs:
        twice = 2 * basis.kpoints.points
        is_own_reverse = abs(twice - jnp.round(twice)).max(axis=1, keepdims=True) < 1e-9
        least = jnp.where(is_own_reverse, _KRAMERS_ERROR, least)
    empty = jnp.clip(100 * delay * filled * (least / _EMPTY_BAND_ERROR) ** 0.5, least, 100 * _LOOSEST_ERROR)
    # An error in the energy is the squared error of the vector times the distance to the empty states.
    depth = jnp.maximum(1, (solution.fermi_energy - diagonal(solution.bands.hamiltonian)) / _VALENCE_WIDTH)
    return jnp.minimum(filled * depth / (diagonal(solution.bands.occupation) + 1e-30), empty)


def bands_are_within(
    basis: BasisArrays, solution: Solution, errors: PerBand, residual: Float[Array, ""]
) -> Bool[Array, ""]:
    """Whether they are as exact as a density with that residual needs."""
    return jnp.all(errors <= 10 * _band_tolerance(basis, solution, residual))


def choose_effort(
    basis: BasisArrays,
    max_iterations: Any,
    density_tolerance: Any,
    carry: Carry,
    may_be_coarse: Bool[Any, ""],
) -> Effort:
    """The next step's tolerances, precision and k-points, from the last residual."""
    residual = carry.residual
    first = carry.iterations == 0
    tolerance = _band_tolerance(basis, carry.solution, residual, _EMPTY_BAND_DELAY)
    last = carry.iterations + 1 >= max_iterations
    near = residual < _LAST_STEPS * density_tolerance
    precise = near | last | (residual < _SINGLE_RESIDUAL) | (first & ~carry.cold)
    cold = carry.cold
    wanted = jnp.array(True)
    if basis.coarse is not None:
        far = (residual > _COARSE_RESIDUAL) & (carry.iterations < _COARSE_STEPS) & ~precise
        left_out = basis.coarse.weights == 0
        cold = carry.cold & (first | left_out)
        wanted = ~(may_be_coarse & carry.cold & far & left_out)
    each = (jnp.broadcast_to(x, tolerance.shape[:2]) for x in (cold, wanted, precise))
    return Effort(tolerance, *each)
