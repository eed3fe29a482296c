import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from scipy.special import eval_legendre, spherical_jn

from jlapw.numerics.bessel import bessel_series, chebyshev, series_length
from jlapw.numerics.harmonics import (
    angular_rule,
    angular_tables,
    degrees,
    gaunt,
    rotation_matrices,
    solid_harmonics,
)
from jlapw.numerics.pointwise import pointwise
from jlapw.numerics.products import adjoint_times_each
from jlapw.numerics.radial_mesh import element_edges, interpolation_matrix, radial_mesh


def test_harmonics_are_orthonormal_and_their_gradients_give_l_l_plus_1():
    tables, weights = angular_tables(8, 19)
    l = degrees(8)
    assert np.allclose(tables[0] * weights @ tables[0].T, np.eye(81), atol=1e-12)
    assert np.allclose(
        np.einsum("cln,cmn,n->lm", tables[1:], tables[1:], weights), np.diag(l * (l + 1)), atol=1e-10
    )


@settings(derandomize=True, max_examples=20, deadline=None, database=None)
@given(st.integers(0, 2**31))
def test_addition_theorem_and_rotations(seed):
    rotation = Rotation.random(rng=seed)
    points = rotation.apply(angular_rule(5)[0])
    y = solid_harmonics(12, points)
    assert np.allclose(
        y[144:].T @ y[144:], 25 / (4 * np.pi) * eval_legendre(12, points @ points.T), atol=1e-11
    )
    matrix = rotation_matrices(4, rotation.as_matrix()[None])[0]
    assert np.allclose(matrix @ y[:25], solid_harmonics(4, rotation.apply(points)), atol=1e-12)


def test_traced_harmonics_match_and_are_smooth_at_the_origin():
    points = np.random.default_rng(0).normal(size=(5, 3))
    assert np.allclose(solid_harmonics(6, jnp.asarray(points)), solid_harmonics(6, points))
    jacobian = jax.jacrev(lambda x: solid_harmonics(3, x[None])[:, 0])(jnp.zeros(3))
    assert np.allclose(jacobian[1:4], np.sqrt(3 / (4 * np.pi)) * np.eye(3)[[1, 2, 0]])


def test_gaunt_numbers_expand_a_product():
    y = solid_harmonics(6, np.array([[0.6, 0.0, 0.8]]))[:, 0]
    assert np.allclose(gaunt(3, 6) @ y, np.outer(y[:16], y[:16]))


def test_bessel_series():
    q, r = np.linspace(0, 15, 50), np.array([0.3, 2.4])
    terms = series_length(15, 2.4)
    values = np.einsum(
        "ltr,tq->lqr", bessel_series(8, r, 15, terms), chebyshev(np.outer(q / 15, [1, 0, 0]), terms)
    )
    l = np.arange(9)[:, None, None]
    assert np.allclose(values * (q[:, None] / 15) ** l, spherical_jn(l, q[:, None] * r), atol=1e-9)


def test_radial_mesh_integrates_differentiates_and_interpolates():
    r, weights, derivative = radial_mesh(element_edges(14, 1e-6, 2.0, 10))
    assert abs(weights @ np.exp(-28 * r) * 28**3 / 2 - 1) < 1e-8
    assert np.allclose(r * (derivative @ np.sin(3 * r)), 3 * r * np.cos(3 * r), atol=1e-5)
    assert np.allclose(interpolation_matrix(r, np.array([0.01, 1.3])) @ np.sin(3 * r), np.sin([0.03, 3.9]))


def test_pointwise_takes_second_derivatives_of_a_function_with_a_reverse_rule():
    cube = jax.custom_vjp(lambda x: x**3)
    cube.defvjp(lambda x: (cube(x), x), lambda x, cotangent: (3 * x**2 * cotangent,))

    def total(t):
        return pointwise(None, t * jnp.ones((1, 5)), function=lambda _, x: cube(x)).sum()

    assert np.isclose(jax.jit(jax.grad(jax.grad(total)))(2.0), 60)


def test_pointwise_has_the_first_and_second_derivatives_of_a_plain_map():
    def function(p, x):
        return jnp.sin(p[0] * x[:1] * x[1:]) + p[1] * x[:1] ** 3

    points = np.random.default_rng(0).uniform(size=(2, 2500))  # more than one chunk

    def derivatives(apply):
        def total(t):
            return jnp.sum(apply(t[:2], points * t[2:, None]) ** 2)

        return jax.jit(lambda t: (jax.grad(total)(t), jax.jacrev(jax.grad(total))(t)))(jnp.arange(1.0, 5))

    ours = derivatives(lambda p, x: pointwise(p, x, function=function))
    plain = derivatives(jax.vmap(function, (None, 1), 1))
    assert all(np.allclose(a, b, rtol=1e-11) for a, b in zip(ours, plain))


@pytest.mark.parametrize("rows", [40, 8000])
@pytest.mark.parametrize("unit", [1, 1j])
def test_adjoint_products_of_small_and_of_large_factors_are_numpys(rows, unit):
    parts = np.random.default_rng(0).normal(size=(2, 3, rows, 70))
    left, *rights = parts[0] + unit * parts[1]
    for found, right in zip(jax.jit(adjoint_times_each)(left, *rights), rights, strict=True):
        assert abs(found - left.conj().T @ right).max() < 1e-10
