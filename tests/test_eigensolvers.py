from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jlapw
from jlapw.eigen.descent import descend
from jlapw.eigen.interface import MixedPrecision
from jlapw.eigen.kramers import with_partners


class Matrices(NamedTuple):
    h: jax.Array
    s: jax.Array
    has_kramers_pairs = False

    def apply(self, vectors):
        return self.h @ vectors, self.s @ vectors

    def lift(self, vectors):
        return vectors, *self.apply(vectors)

    def lower(self, lifted):
        return lifted

    def h_matrix(self):
        return self.h

    def s_matrix(self):
        return self.s

    def diagonals(self):
        return jnp.diag(self.h).real, jnp.diag(self.s).real


def mixed(pencil):
    return MixedPrecision(pencil, lambda: pencil, None)


SOLVERS = [
    jlapw.Dense(),
    jlapw.Davidson(),
    jlapw.Davidson(300, "diagonal"),
    jlapw.Davidson(1, "diagonal", exact_start=True),
    jlapw.Lanczos(300, exact_start=False),
]


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
@pytest.mark.parametrize(("size", "imaginary"), [(80, 0), (80, 1j), (14, 0)], ids=["real", "complex", "tiny"])
def test_lowest_pairs_of_a_degenerate_pencil(solver, size, imaginary):
    rng = np.random.default_rng(0)
    mixing = np.eye(size) + 0.03 * (rng.normal(size=(size, size)) + imaginary * rng.normal(size=(size, size)))
    levels = np.repeat(np.linspace(-1, 12, size // 2), 2)
    h, s = mixing.conj().T * levels @ mixing, mixing.conj().T @ mixing
    inverse = scipy.linalg.inv(h + 2 * s)
    guess = rng.normal(size=(size, 6)).astype(h.dtype)

    solve = jax.jit(solver.solve, static_argnums=3)
    pairs = solve(Matrices(h, s), guess, np.full(6, 1e-14), lambda residuals: inverse @ residuals, True)
    assert np.allclose(pairs.values, levels[:6], rtol=0, atol=1e-10)
    assert np.allclose(pairs.vectors.conj().T @ s @ pairs.vectors, np.eye(6), atol=1e-9)
    assert np.allclose(h @ pairs.vectors, s @ pairs.vectors * pairs.values, atol=1e-5)


def test_rounding_beyond_the_ridge_costs_only_expansions():
    """The corrections are nearly dependent, and their products are a hundred times as rough as usual."""
    rng = np.random.default_rng(0)
    levels, rough = np.linspace(-1, 12, 60), 3e-5 * rng.normal(size=(60, 60))
    guess = np.eye(60, 8) + 0.1 * rng.normal(size=(60, 1)) * rng.normal(size=8)

    class Rough(Matrices):
        def apply(self, vectors):
            error = rough @ vectors * (vectors.dtype == np.float32)
            return tuple((x + error).astype(vectors.dtype) for x in Matrices.apply(self, vectors))

    def precondition(residuals):
        return (residuals / (levels[:, None] + 2)).astype(np.float32)

    solve = jax.jit(
        lambda x: descend(mixed(Rough(np.diag(levels), np.eye(60))), precondition, x, np.full(8, 1e-14), 100)
    )
    assert np.allclose(solve(solve(guess).vectors).values, levels[:8], rtol=0, atol=1e-8)


@pytest.mark.parametrize("precision", [np.complex128, np.complex64])
@pytest.mark.parametrize("start", ["random", "exact"])
def test_kramers_pairs_take_half_the_products(start, precision):
    """The levels are two-, four- and sixfold, and the block ends within one. In the exact start, the even columns of
    the fourfold level are each other's partners."""
    rng, widths = np.random.default_rng(0), set()

    def random(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    class Paired(Matrices):
        has_kramers_pairs = True

        def apply(self, vectors):
            widths.add(vectors.shape[1])
            return tuple(x.astype(vectors.dtype) for x in Matrices.apply(self, vectors))

    mixing = np.eye(80) + 0.02 * np.asarray(with_partners(random(80, 40)))
    levels = np.repeat([-1, -1, 0, 0.3, 0.3, 0.3, 0.8, 0.8, *np.linspace(1.5, 12, 32)], 2)
    h, s = mixing.conj().T * levels @ mixing, mixing.conj().T @ mixing
    inverse = scipy.linalg.inv(h + 2 * s)
    pencil = Paired(h, s) if precision is np.complex128 else mixed(Paired(h, s))
    guess = random(80, 14) if start == "random" else scipy.linalg.inv(mixing)[:, [0, 2, 1, 3, *range(4, 14)]]
    solve = jax.jit(
        lambda x: descend(pencil, lambda r: (inverse @ r).astype(precision), x, np.full(14, 1e-14), 100)
    )
    pairs = solve(guess) if precision is np.complex128 else solve(solve(guess).vectors)
    assert widths == {7} and np.allclose(pairs.values, levels[:14], rtol=0, atol=1e-10)
    assert np.allclose(pairs.vectors.conj().T @ s @ pairs.vectors, np.eye(14), atol=1e-9)
    assert np.allclose(h @ pairs.vectors, s @ pairs.vectors * pairs.values, atol=1e-5)
