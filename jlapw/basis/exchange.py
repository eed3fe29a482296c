"""The tables of exact exchange. Only a basis that is built for a hybrid has them. See `exchange/pairs.py`."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from ase.geometry import minkowski_reduce
from jaxtyping import Float
from numpy.polynomial.legendre import leggauss, legvander
from scipy.fft import next_fast_len
from scipy.special import spherical_jn

from jlapw.atom.free_atom import dirichlet_green
from jlapw.basis.plane_waves import STRAIN_MARGIN, bucket, symmetric_metric
from jlapw.basis.settings import Settings
from jlapw.basis.species import Species
from jlapw.basis.symmetry import Group
from jlapw.basis.unfolding import Unfolding, unfold
from jlapw.numerics.bessel import bessel_series, series_length
from jlapw.numerics.harmonics import degrees, gaunt
from jlapw.numerics.radial_mesh import RadialMesh
from jlapw.numerics.recoupling import clebsch_gordan, recoupling
from jlapw.numerics.types import Table
from jlapw.runtime.modules import Module

LMAX_ORBITALS = 6  # above it, an orbital's own plane waves stand for it inside the spheres too
LMAX_PAIRS = 8  # of a pair density in a sphere
LMAX_MULTIPOLES = 4  # that a sphere shows to the outside
# A compensation charge restores each multipole, and the moment of r^2, which a screened interaction feels.
SHAPE_DEGREES = np.append(np.arange(LMAX_MULTIPOLES + 1), 0)
SHAPE_POWERS = np.append(np.arange(LMAX_MULTIPOLES + 1), 2)
CHANNEL_SHAPES = np.append(degrees(LMAX_MULTIPOLES), LMAX_MULTIPOLES + 1)
CHANNEL_LM = np.append(np.arange((LMAX_MULTIPOLES + 1) ** 2), 0)
_SMOOTH_ERROR = 1e-3  # relative amplitude of the first radial function that is left out
_LONGEST_CUT = 0.65  # of the distance to the nearest image; the sphere of a cube has 0.62
_SHAPE_TERMS = 10


class ExchangeTables(Module):
    unfolding: Unfolding
    metric: Float[Table, "3 3"]  # a pair density has the waves with Q . metric . Q <= 1: those within 2 K_max
    cells_within_cut: Float[Table, ""]  # the interaction's range, as a volume: see `exchange/interaction.py`
    smooth: Float[Table, "species function r"]  # orthonormal functions that span the plane waves in a sphere
    smooth_series: Float[Table, "species function term"]  # of their overlaps with j_l(K r)
    shapes: Float[Table, "species shape r"]  # of the compensation charges
    shape_series: Float[Table, "species shape term"]  # of their overlaps with j_L(Q r), up to 2 k_top
    coulomb: Float[Table, "species L r r"]  # from charges to their potential in free space
    gaunt: Float[Table, "lm lm channel"]
    clebsch_gordan: Float[Table, "l m l m KQ"]
    recoupling: Float[Table, "K l l l l L"]
    smooth_degrees: tuple[int, ...] = eqx.field(static=True)  # the l of each smooth function
    grid: tuple[int, ...] = eqx.field(static=True)  # the FFT grid of pair densities
    waves: int = eqx.field(static=True)  # at least as many as a pair density has

    @property
    def lmax(self) -> int:
        return self.smooth_degrees[-1]

    @property
    def qpoints(self) -> int:
        return self.unfolding.images.point.shape[-1]

    @property
    def cosets(self) -> int:
        return self.unfolding.images.point.shape[-2]


def _smooth_functions(mesh: RadialMesh, l: int, k_max: float) -> tuple[np.ndarray, np.ndarray]:
    """The singular values and functions of j_l(K r), for K up to K_max: Slepian's prolate functions."""
    x, weights = leggauss(24)
    k = k_max * (x + 1) / 2
    waves = spherical_jn(l, k[:, None] * mesh.r) * (k * np.sqrt(weights * k_max / np.pi))[:, None]
    left, values, _ = np.linalg.svd(waves * np.sqrt(mesh.weights), full_matrices=False)
    return values, left.T @ waves / np.maximum(values, 1e-12)[:, None]


def _shapes(mesh: RadialMesh, big_l: int, powers: np.ndarray, q_max: float) -> Float[np.ndarray, "power r"]:
    """Charges with a unit moment of one of `powers` each, and the least Coulomb energy in the waves beyond q_max."""
    radius = mesh.r[-1]

    def trials(r: np.ndarray) -> np.ndarray:
        x = r / radius
        return (legvander(2 * x**2 - 1, _SHAPE_TERMS - 1) * (x**big_l * (1 - x**2))[:, None]).T

    x, weights = leggauss(160)
    y, steps = leggauss(200)
    r = radius * (x + 1) / 2
    q = 60 / radius * (y + 1)
    charges = trials(r) * weights * r**2
    transforms = (charges @ spherical_jn(big_l, np.outer(r, x)) for x in (q_max + q, q))
    beyond, within = (transform * np.sqrt(steps) for transform in transforms)
    # The small share of the whole energy keeps a charge as broad as the cutoff lets it be.
    energy = beyond @ beyond.T + 1e-7 * within @ within.T
    moments = trials(mesh.r) @ (mesh.weights * mesh.r ** powers[:, None]).T
    mixes = np.linalg.solve(energy, moments)
    return np.linalg.solve(moments.T @ mixes, mixes.T) @ trials(mesh.r)


def _all_shapes(mesh: RadialMesh, q_max: float) -> Float[np.ndarray, "shape r"]:
    shapes = np.zeros((len(SHAPE_DEGREES), len(mesh.r)))
    for big_l in range(LMAX_MULTIPOLES + 1):
        own = big_l == SHAPE_DEGREES
        shapes[own] = _shapes(mesh, big_l, SHAPE_POWERS[own], q_max)
    return shapes


def _series(mesh: RadialMesh, functions: np.ndarray, l: np.ndarray, top: float, terms: int) -> np.ndarray:
    return np.einsum("ftr,fr->ft", bessel_series(l.max(), mesh.r, top, terms)[l], functions * mesh.weights)


def _coulomb(mesh: RadialMesh) -> Float[np.ndarray, "L r r"]:
    """4 pi / (2L + 1) r_<^L / r_>^(L+1): the Green function of a grounded sphere, without its image charges."""
    x = mesh.r / mesh.r[-1]
    surface = 4 * np.pi / mesh.r[-1]
    images = [surface / (2 * l + 1) * np.outer(x**l, x**l) for l in range(LMAX_PAIRS + 1)]
    return np.array([dirichlet_green(mesh, l) + image for l, image in enumerate(images)])


def _wave_count(metric: np.ndarray, span: np.ndarray) -> int:
    """The most G with |q + G| <= 1 on a sample of q. An overflow at another q drops the tip along the first axis."""
    reach = span.astype(int) + 1
    miller = np.indices(2 * reach + 1).reshape(3, -1).T - reach
    shifted = (miller + q / 2 for q in np.indices((2, 2, 2)).reshape(3, -1).T)
    return bucket(max(int(np.sum(np.sum(x @ metric * x, axis=1) <= 1.02)) for x in shifted), 16)


def cells_within_cut(cell: Float[np.ndarray, "3 3"], qpts: tuple[int, ...]) -> Float[np.ndarray, ""]:
    """All those of the mesh, unless their sphere would reach an electron's nearest image."""
    nearest = np.linalg.norm(minkowski_reduce(np.array(qpts)[:, None] * cell)[0], axis=1).min()
    largest = 4 * np.pi / 3 * (_LONGEST_CUT * nearest) ** 3
    return np.array(min(np.prod(qpts, dtype=float), largest / abs(np.linalg.det(cell))))


def exchange_tables(
    settings: Settings,
    species: Sequence[Species],
    group: Group,
    points: Float[np.ndarray, "k 3"],
    cell: Float[np.ndarray, "3 3"],
    fractional: Float[np.ndarray, "atom 3"],
) -> ExchangeTables:
    lmax = min(settings.lmax_apw, LMAX_ORBITALS)
    k_max = settings.k_max
    meshes = [each.mesh for each in species]
    k_top = STRAIN_MARGIN * k_max
    found = [[_smooth_functions(mesh, l, k_max) for l in range(lmax + 1)] for mesh in meshes]
    counts = np.max([[np.sum(values > _SMOOTH_ERROR) for values, _ in row] for row in found], axis=0).clip(1)
    smooth = [np.concatenate([functions[:n] for (_, functions), n in zip(row, counts)]) for row in found]
    l = np.repeat(np.arange(lmax + 1), counts)
    k_terms = species[0].matching.shape[-1]

    shapes = [_all_shapes(mesh, 2 * k_max) for mesh in meshes]
    q_terms = series_length(2 * k_top, max(mesh.r[-1] for mesh in meshes))
    metric = symmetric_metric(cell, group) / (2 * k_max) ** 2 * (1 - 1e-7)
    span = np.sqrt(np.diag(np.linalg.inv(metric)))
    return ExchangeTables(
        unfolding=unfold(group, points, settings.kpts, settings.qpts, cell, fractional, lmax),
        metric=metric,
        cells_within_cut=cells_within_cut(cell, settings.qpts),
        smooth=np.array(smooth),
        smooth_series=np.array([_series(*each, l, k_top, k_terms) for each in zip(meshes, smooth)]),
        shapes=np.array(shapes),
        shape_series=np.array([_series(*x, SHAPE_DEGREES, 2 * k_top, q_terms) for x in zip(meshes, shapes)]),
        coulomb=np.array([_coulomb(mesh) for mesh in meshes]),
        gaunt=gaunt(lmax, LMAX_MULTIPOLES)[..., CHANNEL_LM],
        clebsch_gordan=clebsch_gordan(lmax),
        recoupling=recoupling(lmax, LMAX_PAIRS),
        smooth_degrees=tuple(l.tolist()),
        grid=tuple(next_fast_len(int(2 * n) + 1, real=True) for n in span),
        waves=_wave_count(metric, span),
    )
