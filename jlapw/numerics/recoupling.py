"""Angular tables for exchange within a sphere.

A matrix between harmonics splits into multipoles, D[lm, l'm'] = sum_KQ C[l, m, l', m', KQ] D[l, l', KQ]. Exchange is
invariant under rotations, so it keeps K and Q, and its sum over all m is one number for each K, L and four l:
Racah's recoupling coefficient. Both tables come from quadrature here, so no phase convention enters.
"""

import numpy as np
from jaxtyping import Float, Int

from jlapw.numerics.harmonics import angular_tables, degrees, gaunt
from jlapw.runtime.disk_cache import kept_on_disk


def padded_orders(lmax: int) -> Int[np.ndarray, "l m"]:
    """The index lm, or -1 where l has fewer m than lmax."""
    l = np.arange(lmax + 1)[:, None]
    m = np.arange(2 * lmax + 1)
    return np.where(m <= 2 * l, l * l + m, -1)


def _padded(table: Float[np.ndarray, "lm lm n"], lmax: int) -> Float[np.ndarray, "l m l m n"]:
    places = padded_orders(lmax)
    return np.pad(table, ((0, 1), (0, 1), (0, 0)))[places][:, :, places]


@kept_on_disk
def clebsch_gordan(lmax: int) -> Float[np.ndarray, "l m l m KQ"]:
    """For real harmonics. Where l + l' + K is odd the product Y Y' has no part K, and (r x grad Y) . grad Y' has."""
    (values, first, second), weights = angular_tables(2 * lmax, 4 * lmax + 1)
    y, first, second = (x[: (lmax + 1) ** 2] for x in (values, first, second))
    products = y[:, None] * y + first[:, None] * second - second[:, None] * first
    table = _padded(products @ (values * weights).T, lmax)
    big_k = degrees(2 * lmax)
    norms = np.sqrt(np.sum(table**2, axis=(1, 3), keepdims=True))
    l = np.arange(lmax + 1)[:, None, None, None, None]
    allowed = (abs(l - l[:, 0, 0]) <= big_k) & (big_k <= l + l[:, 0, 0])
    return table * allowed / np.where(allowed, norms, 1)


@kept_on_disk
def recoupling(lmax: int, lmax_pairs: int) -> Float[np.ndarray, "K l l l l L"]:
    """c[K, k, l, i, j, L] = sum over all m and M of C[k, l, K0] Gaunt[i, k, LM] Gaunt[j, l, LM] C[i, j, K0]."""
    big_k = np.arange(2 * lmax + 1)
    numbers = _padded(gaunt(lmax, lmax_pairs), lmax)
    axial = clebsch_gordan(lmax)[..., big_k * (big_k + 1)]

    def of_degree(big_l: int) -> np.ndarray:
        g = numbers[..., big_l**2 : (big_l + 1) ** 2]
        left = np.einsum("iajbK,iakcM->KijkbcM", axial, g, optimize=True)
        right = np.einsum("kcldK,jbldM->KljkbcM", axial, g, optimize=True)
        return np.einsum("KijkbcM,KljkbcM->Kklij", left, right)

    return np.stack([of_degree(big_l) for big_l in range(lmax_pairs + 1)], axis=-1)


def shell_couplings(lmax: int, lmax_pairs: int) -> Float[np.ndarray, "l l L"]:
    """The mean of sum_M Gaunt^2 over the m of two shells: (2L + 1) / 4 pi times the squared 3j symbol."""
    means = (degrees(lmax)[:, None] == np.arange(lmax + 1)) / (2 * np.arange(lmax + 1) + 1)
    squares = gaunt(lmax, lmax_pairs) ** 2 @ (degrees(lmax_pairs)[:, None] == np.arange(lmax_pairs + 1))
    return np.einsum("ia,jb,ijL->abL", means, means, squares, optimize=True)
