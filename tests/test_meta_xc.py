import ctypes
from itertools import product

import jax
import numpy as np
import pytest

from jlapw.xc.becke_johnson import MBJ, _hole_displacement
from jlapw.xc.scan import R2SCAN, SCAN

LIBXC = {SCAN: "MGGA_X_SCAN,MGGA_C_SCAN", R2SCAN: "MGGA_X_R2SCAN,MGGA_C_R2SCAN"}
DENSITIES = 1e-12, 1e-6, 1e-2, 1.0, 1e7


@pytest.fixture
def libxc():
    return pytest.importorskip("pyscf.dft.libxc", reason="libxc comes with pyscf")


def uniform_tau(n):
    return 0.3 * (6 * np.pi**2) ** (2 / 3) * n ** (5 / 3)


def sample(polarised, size=2000):
    """(n, grad n, tau) of each spin as pyscf takes them, and rows of (density, sigma, tau)."""
    rng, spins = np.random.default_rng(0), 1 + polarised
    n = 10 ** rng.uniform(-3, 3, size) * rng.uniform(0.02, 1, (spins, 1, size))
    gradient = 10 ** rng.uniform(-1, 1.3, size) * n ** (4 / 3) * rng.normal(size=(spins, 3, size))
    alpha = 10 ** rng.uniform(-2, 1.3, n.shape)
    tau = (gradient**2).sum(1, keepdims=True) / (8 * n) + alpha * uniform_tau(n)
    up, down = values = np.broadcast_to(np.concatenate([n, gradient, tau], axis=1), (2, 5, size))
    sigma = [(a[1:4] * b[1:4]).sum(0) for a, b in [(up, up), (up, down), (down, down)]]
    return values.copy(), np.stack([up[0], down[0], *sigma, up[4], down[4]], axis=1)


def of_row(xc):
    return lambda row: xc(row[:2], row[2:5], row[5:])


def hostile_channels():
    """Rows of (n, sigma, tau): no or a negative gradient; alpha = 0, 1 and 2.5; tau below tau_W and zero."""
    rows = []
    for n in DENSITIES:
        for sigma in (0, -1e-16 * n * n, -1e-20, 1e-30, 10 * n ** (8 / 3), 4e4 * n * n, 1e-8):
            taus = [max(sigma, 0) / (8 * n) + a * uniform_tau(n) for a in (0, 1, 2.5)]
            rows += [(n, sigma, tau) for tau in (*taus, sigma / (16 * n), 0, -1e-6, -n, 1e-3, 1e4 * n)]
    return np.array(rows)


@pytest.mark.parametrize("polarised", [False, True])
@pytest.mark.parametrize("kind", LIBXC)
def test_energy_and_derivatives_agree_with_libxc(libxc, kind, polarised):
    values, rows = sample(polarised)
    energy, slopes = jax.jit(jax.vmap(jax.value_and_grad(of_row(kind()))))(rows)
    if polarised:
        per_electron, v, *_ = libxc.eval_xc(LIBXC[kind], values, spin=1)
        expected = np.concatenate([v[0], v[1], v[3]], axis=1)
    else:
        per_electron, v, *_ = libxc.eval_xc(LIBXC[kind], values.sum(0), spin=0)
        expected = np.stack([v[0], v[1], v[3]], axis=1)
        slopes = np.stack([slopes[:, 0], slopes[:, 2:5].sum(1) / 4, slopes[:, 5]], axis=1)
    n = values[:, 0].sum(0)
    natural = n[:, None] ** (np.repeat([1, -4, -1], [2, 3, 2] if polarised else 1) / 3)
    assert np.allclose(energy, per_electron * n, rtol=1e-11, atol=0)
    assert np.allclose(slopes / natural, expected / natural, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("kind", [SCAN, pytest.param(R2SCAN, marks=pytest.mark.long)])
def test_two_derivatives_are_finite_on_hostile_input(kind):
    channels = hostile_channels()
    up, down = np.repeat(channels, len(channels), axis=0).T, np.tile(channels, (len(channels), 1)).T
    cross = -np.sqrt(np.abs(up[1] * down[1]))  # opposed, so the total may round below zero
    rows = np.stack([up[0], down[0], up[1], cross, down[1], up[2], down[2]], axis=1)
    first = jax.value_and_grad(of_row(kind()))
    results = jax.jit(jax.vmap(lambda row: (first(row), jax.jacfwd(first)(row))))(rows)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(results))
    assert (np.abs(results[0][0]) < 2 * rows[:, :2].sum(1) ** (4 / 3)).all()


@pytest.mark.parametrize("kind", LIBXC)
def test_there_is_no_kink_at_one_orbital_or_at_zero_gradient(kind):
    slopes = jax.jit(jax.vmap(jax.grad(of_row(kind()))))
    step = np.array([-1e-9, 0, 1e-9])[:, None]
    for row, direction in [
        ([1, 1, 8, 8, 8, 1, 1], [0, 0, 0, 0, 0, 1, 1]),
        ([1, 1, 0, 0, 0, 2, 2], [0, 0, 1, 1, 1, 0, 0]),
    ]:
        result = slopes(np.array(row) + step * np.array(direction))
        assert np.allclose(result, result[1], rtol=1e-6, atol=0)


def test_the_becke_roussel_equation_is_solved_for_any_curvature():
    x = np.concatenate([np.geomspace(1e-60, 200, 2000), np.linspace(0.01, 12, 2000), [2.0]])
    y = (1 - 2 / x) * np.exp(2 * x / 3)
    ours, slope = jax.jit(lambda y: jax.jvp(_hole_displacement, (y,), (np.ones_like(x),)))(y)
    assert np.allclose(ours, x, rtol=1e-13, atol=0)
    assert np.allclose(slope * (2 / 3 * y + 2 * np.exp(2 * x / 3) / x**2), 1, rtol=1e-11, atol=0)


def test_becke_roussel_is_exact_for_hydrogen():
    r = np.append(np.geomspace(1e-4, 13, 199), 1.0).reshape(10, 20)  # Q = 0 at r = 1
    n = np.exp(-2 * r) / np.pi
    hole, kinetic = MBJ().exchange_parts(n, 4 * n * n, 4 * n * (1 - 1 / r), n / 2)
    assert np.allclose(hole, np.expm1(-2 * r) / r + np.exp(-2 * r), rtol=1e-12, atol=0)
    assert np.allclose(kinetic, np.sqrt(5 / 12) / np.pi, rtol=1e-14, atol=0)


def tb09(libxc, c, *inputs):
    """pyscf refuses functionals of the laplacian, so this calls the libxc that it has loaded."""
    library = ctypes.CDLL(libxc._itrf._name)
    library.xc_func_alloc.restype = ctypes.c_void_p
    handle = ctypes.c_void_p(library.xc_func_alloc())
    assert library.xc_func_init(handle, library.xc_functional_get_number(b"mgga_x_tb09"), 2) == 0
    library.xc_func_set_ext_params_name(handle, b"c", ctypes.c_double(c))
    arrays = [np.ascontiguousarray(x) for x in inputs] + [np.zeros(x.shape) for x in inputs]
    library.xc_mgga_vxc(handle, ctypes.c_size_t(len(inputs[0])), *(x.ctypes for x in arrays))
    library.xc_func_end(handle)
    library.xc_func_free(handle)
    return arrays[4]


@pytest.mark.parametrize("c", [1.0, 1.4])
def test_the_exchange_potential_agrees_with_libxc(libxc, c):
    n, sigma, tau = np.split(sample(True)[1], [2, 5], axis=1)
    laplacian = 10 * tau * np.random.default_rng(1).normal(size=tau.shape)
    hole, kinetic = MBJ().exchange_parts(n, sigma[:, ::2], laplacian, tau)
    error = c * hole + (3 * c - 2) * kinetic - tb09(libxc, c, n, sigma, laplacian, tau)
    assert np.abs(error / hole).max() < 1e-9


def test_the_exchange_potential_and_its_derivatives_are_finite_on_hostile_input():
    laplacians = 0, 1e-30, -1e-3, 1e-3, -1e16, 1e16
    rows = np.array([(n, s, lap, tau) for (n, s, tau), lap in product(hostile_channels(), laplacians)])

    def parts(row):
        return MBJ().exchange_parts(*row)

    results = jax.jit(jax.vmap(lambda row: (parts(row), jax.jacfwd(parts)(row), jax.jacrev(parts)(row))))(
        rows
    )
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(results))


def test_mbj_has_the_energy_of_lda_correlation(libxc):
    values, rows = sample(True)
    expected = libxc.eval_xc(",LDA_C_PW", values[:, 0], spin=1)[0] * values[:, 0].sum(0)
    assert np.allclose(jax.vmap(of_row(MBJ()))(rows), expected, rtol=1e-7, atol=0)  # libxc rounds f''(0)


def test_the_mixing_is_differentiable_in_its_parameters():
    c, slopes = jax.value_and_grad(lambda xc: xc.mixing(1.44))(MBJ())
    assert np.allclose([c, slopes.alpha, slopes.beta], [-0.012 + 1.023 * 1.2, 1, 1.2])
