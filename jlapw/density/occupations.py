"""The Fermi level and the occupations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jlapw.basis.basis import BasisArrays
from jlapw.system.model import Smearing

PerBand = Float[Array, "spin k band"]
BandMatrix = Inexact[Array, "spin k band band"]


class Bands(NamedTuple):
    """The states, with H and the density operator as matrices between them.

    Both matrices are diagonal. Their derivatives are not: those carry the mixing among the bands, so that no
    eigenvector is ever differentiated and degeneracies do no harm.
    """

    vectors: Inexact[Array, "spin k size vector"]
    hamiltonian: BandMatrix
    occupation: BandMatrix  # from 0 to 1


def diagonal(matrix: BandMatrix) -> PerBand:
    return jnp.sum(matrix.real * jnp.eye(matrix.shape[-1]), axis=-1)


def state_weights(basis: BasisArrays, spins: int) -> Float[Array, "k 1"]:
    """Electrons that a full band holds at each k."""
    return basis.kpoints.weights[:, None] * basis.capacity(spins)


def band_electrons(basis: BasisArrays, charge: Any) -> Float[Array, ""]:
    """Of a cell that lacks `charge` electrons, or None."""
    return basis.electrons_in_bands if charge is None else basis.electrons_in_bands - charge


def band_charge(charge: Any, promoted: Any) -> Any:
    """The electrons that the bands lack: the cell's `charge`, less those `promoted` from the core. Each may be None."""
    return charge if promoted is None else (0.0 if charge is None else charge) - promoted


def fermi_level(
    basis: BasisArrays, smearing: Smearing, energies: PerBand, batched: bool = False, charge: Any = None
) -> Float[Array, ""]:
    """In hartree, for a cell whose bands lack `charge` electrons. See `level_for`."""
    weights = state_weights(basis, len(energies))
    electrons = band_electrons(basis, charge)
    return level_for(smearing, energies, weights, electrons, batched, counts_vary=charge is not None)


def level_for(
    smearing: Smearing,
    energies: PerBand,
    weights: Float[Array, "k 1"],
    electrons: Float[Array, ""],
    batched: bool,
    counts_vary: bool = True,
) -> Float[Array, ""]:
    """The mu at which sum w f((e - mu) / width) = `electrons`. In a gap it is the middle of the range that does.

    Each end of that range is bracketed to 2^-56 of the spectrum's width, which is below rounding: by bisection, or
    with `batched` by 128 sections at a time. The result has the exact first derivative.
    """
    bits = 7 if batched else 1
    fixed_energies, fixed = jax.lax.stop_gradient((energies, smearing))
    targets = jax.lax.stop_gradient(electrons) * (1 + jnp.array([[-1e-13], [1e-13]]))

    def narrow(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, width = bracket
        width /= 2**bits
        trials = low[:, None] + width * jnp.arange(1, 2**bits)
        occupations = fixed.occupation((fixed_energies - trials[..., None, None, None]) / fixed.width)
        return low + width * jnp.sum(jnp.sum(weights * occupations, axis=(2, 3, 4)) < targets, axis=1), width

    lowest = fixed_energies.min() - 40 * fixed.width
    highest = fixed_energies.max() + 40 * fixed.width
    whole = jnp.full(2, lowest), highest - lowest
    level = jax.lax.fori_loop(0, 56 // bits, narrow, whole, unroll=batched)[0].mean()
    # The derivative at constant electron number: sum delta d((e - level) / width) = 0.
    x = (energies - level) / smearing.width
    fixed_x = jax.lax.stop_gradient(x)
    delta = weights * (fixed.delta(fixed_x) + 1e-200 / (1 + fixed_x**8))
    if counts_vary:
        level += fixed.width * (electrons - jax.lax.stop_gradient(electrons)) / delta.sum()
    return level + fixed.width * jnp.sum(delta / delta.sum() * (x - fixed_x))


def occupation_matrix(smearing: Smearing, hamiltonian: BandMatrix, level: Float[Array, ""]) -> BandMatrix:
    """f(H), exact to first order about a diagonal H: off the diagonal, (f_m - f_n) / (e_m - e_n) H_mn."""
    x = (diagonal(hamiltonian) - level) / smearing.width
    identity = jnp.eye(x.shape[-1])
    f = smearing.occupation(x)
    gap = x[..., None] - x[..., None, :]
    close = abs(gap) < 1e-5
    quotient = (f[..., None] - f[..., None, :]) / jnp.where(close, 1, gap)
    slope = jnp.where(close, -smearing.delta(x[..., None] - gap / 2), quotient)
    mixing = jax.lax.stop_gradient(slope / smearing.width) * (1 - identity) * hamiltonian
    return f[..., None] * identity + mixing
