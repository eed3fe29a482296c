from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jlapw


class Matrices(NamedTuple):
    h: jax.Array
    s: jax.Array

    def apply(self, vectors):
        return self.h @ vectors, self.s @ vectors

    def between(self, vectors):
        return tuple(vectors.conj().T @ product for product in self.apply(vectors))

    def h_matrix(self):
        return self.h

    def s_matrix(self):
        return self.s

    def diagonals(self):
        return jnp.diag(self.h).real, jnp.diag(self.s).real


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
