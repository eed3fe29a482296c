"""Radial tables of one element, padded to shapes that all elements of a basis share."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jlapw.atom.elements import Shell, atomic_number
from jlapw.atom.free_atom import Orbital, angular_coefficients, dirichlet_green, free_atom, solve_orbitals
from jlapw.atom.radial_equation import SPEED_OF_LIGHT, RadialEquation
from jlapw.basis.choices import Element
from jlapw.basis.confined_modes import mode_series
from jlapw.basis.layout import Layout
from jlapw.basis.plane_waves import STRAIN_MARGIN
from jlapw.numerics.bessel import bessel_series, series_length
from jlapw.numerics.radial_mesh import POINTS, RadialMesh, element_edges, interpolation_matrix, radial_mesh
from jlapw.numerics.types import Radial, Table
from jlapw.runtime.blas import one_blas_thread
from jlapw.runtime.disk_cache import kept_on_disk

TAIL_EDGES = np.array([1.6, 3.0])  # elements beyond the sphere for the core, in units of its radius
TAIL_POINTS = len(TAIL_EDGES) * POINTS
FORM_FACTOR_Q = np.linspace(0, 1, 300) ** 2  # in units of q_max
_CONTRACTION = 0.5  # of the nuclear charge, added for contracted orbitals: the best for He, Be and Ne
SCREENING_WIDTH = 0.3  # of the Gaussians that stand for screening charge, in units of the radius


class Sizes(NamedTuple):
    layout: Layout
    lmax_potential: int
    elements: int
    core_states: int
    extra_channels: int  # semicore, p1/2, high and contracted
    p_half: bool
    contracted: bool
    k_max: float
    g_max: float
    largest_radius: float


class Core(NamedTuple):
    """Free-atom states that start the core solver. The axis `relativity` is (none, scalar)."""

    occupation: Float[Table, " core"]
    l: Int[Table, " core"]
    a: Float[Table, "relativity core"]
    b: Float[Table, "relativity core"]
    energy: Float[Table, "relativity core"]
    large: Float[Table, "relativity core extended"]
    n: Int[Table, " core"]
    kappa: Int[Table, " core"]


class Channels(NamedTuple):
    """The radial equations of the valence basis: one for each l, then each semicore, p1/2, high and contracted one."""

    l: Int[Table, " channel"]
    a: Float[Table, " channel"] | None  # of the radial equation: 2 for p1/2, else 0; None if all are 0
    level: Float[Table, "relativity channel"]  # in the free atom, or the offset from the local Fermi level
    probe: Float[Table, "channel r"]  # averages the change of potential that the level feels; or zero
    tau_probe: Float[Table, "channel r"]  # the same for a meta-GGA's dE/d(tau)
    above: Int[Table, " channel"]  # a semicore channel that this one must stay above; or -1
    kinked: Float[Table, " l"]  # 1 for APW+lo, 0 for LAPW
    value_only: Float[Table, " l"]  # 1 for plain APW, with neither a slope to match nor a local orbital
    sources: Int[Table, "l local"]  # 3 channel + derivative; 3 channels + l for the kink; or -1
    extra_charge: Float[Table, " channel"] | None  # of the nucleus; None if no element has any


class Species(NamedTuple):
    z: Float[Table, ""]
    core_electrons: Float[Table, ""]
    extended_mesh: RadialMesh  # the sphere and the tail
    atom_potential: Float[Table, " extended"]
    core: Core
    channels: Channels
    matching: Float[Table, "2 l term"]  # series of j_l(KR) and of its slope
    modes: Float[Table, "mode term"]  # series of the confined modes
    bessel: Float[Table, "L term r"]  # series of j_L(Gr)
    tail_bessel: Float[Table, "term extended"]  # series of j_0(Gr)
    continuation: Float[Table, "r tail"]  # from a function's tail to a smooth stand-in inside the sphere
    green: Float[Table, "L r r"]
    pseudocharge: Float[Table, "L r"]  # with unit multipole moment
    start_sphere: Float[Table, "4 r"]  # `_start_densities` minus their smooth stand-ins
    start_form: Float[Table, "4 q"]  # Fourier transforms of the stand-ins
    frontier: Float[Table, " r"]  # one electron of the frontier shell, confined to the sphere
    frontier_repulsion: Float[Table, ""]  # its self-repulsion beyond that of a Gaussian

    @property
    def mesh(self) -> RadialMesh:
        return self.extended_mesh.first(self.extended_mesh.r.shape[-1] - TAIL_POINTS)

    @property
    def radius(self) -> Float[Array, "*species"]:
        return self.extended_mesh.r[..., -1 - TAIL_POINTS]


@kept_on_disk
def _orbitals(symbol: str, relativistic: bool) -> dict[Shell, Orbital]:
    """Without spin-orbit coupling, in the potential of the Dirac atom."""
    atom = free_atom(symbol)
    orbitals = solve_orbitals(symbol, atom.mesh, atom.potential, relativistic / SPEED_OF_LIGHT, dirac=False)
    return {orbital.shell: orbital for orbital in orbitals}


def _tau(symbol: str, orbital: Orbital) -> np.ndarray:
    """The kinetic-energy density of one electron of the free atom, times 4 pi."""
    atom = free_atom(symbol)
    angular = angular_coefficients(orbital.shell.l, orbital.kappa)
    equation = RadialEquation(atom.mesh, *angular, orbital.energy - atom.potential, 1 / SPEED_OF_LIGHT)
    return equation.tau(orbital.large)


def core_table(element: Element, count: int, resample: np.ndarray) -> Core:
    dirac = free_atom(element.symbol).orbitals
    states = [orbital for orbital in dirac if orbital.shell in element.core]
    states += [dirac[0]._replace(occupation=0.0)] * (count - len(states))
    both = [[_orbitals(element.symbol, False)[state.shell] for state in states], states]
    a, b = np.array([[angular_coefficients(o.shell.l, o.kappa) for o in row] for row in both], float).T
    return Core(
        np.array([state.occupation for state in states], float),
        np.array([state.shell.l for state in states]),
        a.T,
        b.T,
        np.array([[o.energy for o in row] for row in both]),
        np.array([[resample @ o.large for o in row] for row in both]),
        np.array([state.shell.n for state in states]),
        np.array([state.kappa for state in states]),
    )


def _channels(element: Element, sizes: Sizes, mesh: RadialMesh, resample: np.ndarray) -> Channels:
    """A channel is one linearisation energy: one for each l, then those of the further local orbitals.

    Its `level` is the free atom's, and its `probes` are the densities by which it follows the potential.
    """
    angular = sizes.layout.lmax + 1
    count = angular + sizes.extra_channels
    l = np.where(np.arange(count) < angular, np.arange(count), 0)
    level = np.zeros((2, count))
    probes = np.zeros((2, count, len(mesh.r)))
    above = np.full(count, -1)
    sources: list[list[int]] = [[] for _ in range(angular)]

    def probes_of(orbital: Orbital) -> np.ndarray:
        weights = mesh.weights * (np.array([orbital.density, _tau(element.symbol, orbital)]) @ resample.T)
        return weights / weights[0].sum()

    def put(channel: int, degree: int, energy: Any, probe: Any = 0.0) -> None:
        l[channel] = degree
        level[:, channel] = energy
        probes[:, channel] = probe

    for shell in element.valence:
        channel = angular + element.semicore.index(shell) if shell in element.semicore else shell.l
        plain, scalar = (_orbitals(element.symbol, relativistic)[shell] for relativistic in (False, True))
        put(channel, shell.l, [plain.energy, scalar.energy], probes_of(scalar))
        if shell in element.semicore:
            above[shell.l] = channel
            sources[shell.l] += range(3 * channel, 3 * channel + element.semicore_functions)
    for k, shift in element.energy_shifts:
        level[:, k] += shift
    unused = iter(range(angular + len(element.semicore), count))
    a = np.zeros(count)
    for shell, channel in zip(element.p_half, unused):
        orbital = next(o for o in free_atom(element.symbol).orbitals if (o.shell, o.kappa) == (shell, 1))
        put(channel, 1, orbital.energy, probes_of(orbital))
        a[channel] = 2
    for (k, height), channel in zip(element.high, unused):
        put(channel, k, height)
        sources[k].append(3 * channel)
    charges = np.zeros(count)
    for k, channel in zip(element.contracted, unused):
        put(channel, k, level[:, k], probes[:, k])
        charges[channel] = _CONTRACTION * atomic_number(element.symbol)
        sources[k] += 3 * channel, 3 * channel + 1
    for k in range(element.lmax_apw_lo + 1):
        sources[k].append(3 * count + k)
    for k in element.second_derivatives:
        sources[k].append(3 * k + 2)
    sources[1] += (3 * np.flatnonzero(a)).tolist()
    padded = np.array([row + [-1] * (sizes.layout.slots - 2 - len(row)) for row in sources], dtype=int)
    kinked = (np.arange(angular) <= element.lmax_apw_lo) * 1.0
    value_only = (1 - kinked) * ~np.isin(np.arange(angular), sizes.layout.slope_degrees)
    dirac = a if sizes.p_half else None
    extra_charge = charges if sizes.contracted else None
    return Channels(l, dirac, level, probes[0], probes[1], above, kinked, value_only, padded, extra_charge)


def _continuation(extended: RadialMesh, r: np.ndarray) -> np.ndarray:
    """The even polynomial of r that meets a function's value and three derivatives at the surface."""
    derivative = extended.derivative[len(r) :, len(r) :]
    at_surface = np.array([np.linalg.matrix_power(derivative, n)[0] for n in range(4)])
    polynomials = [np.polynomial.Polynomial.basis(2 * k) for k in range(4)]
    matching = np.array([[p.deriv(n)(r[-1]) for p in polynomials] for n in range(4)])
    return np.array([p(r) for p in polynomials]).T @ np.linalg.solve(matching, at_surface)


def _start_tables(
    radii: np.ndarray, densities: np.ndarray, mesh: RadialMesh, q_max: float
) -> tuple[np.ndarray, np.ndarray]:
    """Split free-atom densities into a part inside the sphere and a smooth part, a parabola inside."""
    radius = mesh.r[-1]
    step = 0.02
    outer = np.arange(radius + step / 2, 24, step)
    near = densities @ interpolation_matrix(radii, radius * np.array([1, 1.01])).T
    slope = (near[:, 1:] - near[:, :1]) / (1.01**2 - 1)
    smooth = near[:, :1] + slope * ((mesh.r / radius) ** 2 - 1)
    beyond = densities @ interpolation_matrix(radii, outer).T
    charges = np.hstack([smooth * mesh.weights, beyond * outer**2 * step])
    form = 4 * np.pi * charges @ np.sinc(np.outer(np.append(mesh.r, outer), q_max * FORM_FACTOR_Q) / np.pi)
    return densities @ interpolation_matrix(radii, mesh.r).T - smooth, form


def _start_densities(symbol: str, frontier: Orbital) -> Float[np.ndarray, "4 r"]:
    """On the free atom's mesh: n of the atom and of one `frontier` electron, then their tau."""
    atom = free_atom(symbol)
    tau = sum(orbital.occupation * _tau(symbol, orbital) for orbital in atom.orbitals)
    others = np.array([frontier.density, tau, _tau(symbol, frontier)]) / (4 * np.pi)
    return np.vstack([atom.density, others])


def _pseudocharge(mesh: RadialMesh, lmax: int, radius: float, g_max: float) -> Float[np.ndarray, "L r"]:
    """Weinert, J. Math. Phys. 22, 2433 (1981): r^L (1 - r^2/R^2)^N, with N set by R G_max."""
    r = mesh.r
    l = np.arange(lmax + 1)[:, None]
    shapes = r**l * (1 - (r / r[-1]) ** 2) ** np.maximum(round(0.45 * radius * g_max) - l, 2)
    return shapes / ((shapes * r**l) @ mesh.weights)[:, None]


def _confined(density: Radial, width: float, mesh: RadialMesh, green: np.ndarray) -> tuple[Radial, float]:
    """`density` scaled to one electron in the sphere, and its self-repulsion beyond that of a Gaussian."""
    shapes = np.array([density, np.exp(-((mesh.r / width) ** 2) / 2)])
    shapes /= 4 * np.pi * (shapes @ mesh.weights)[:, None]
    charges = shapes * mesh.weights
    own, gaussian = 4 * np.pi * np.einsum("ar,rs,as->a", charges, green, charges)
    return shapes[0], max(own - gaussian, 0.0)


@kept_on_disk
@one_blas_thread()
def species_tables(element: Element, sizes: Sizes, lmax: int) -> Species:
    """Plane waves are matched up to `lmax`."""
    z = atomic_number(element.symbol)
    radius = element.radius
    layout = sizes.layout
    atom = free_atom(element.symbol)
    edges = element_edges(z, 1e-5 / z, radius, sizes.elements)
    extended = radial_mesh(np.append(edges, radius * TAIL_EDGES))
    mesh = radial_mesh(edges)
    r = mesh.r
    resample = interpolation_matrix(atom.mesh.r, extended.r)
    inside = resample[: len(r)]

    k_top = STRAIN_MARGIN * sizes.k_max
    q_top = STRAIN_MARGIN * sizes.g_max
    k_terms, q_terms = (series_length(q, sizes.largest_radius) for q in (k_top, q_top))
    matching = [bessel_series(layout.lmax, r[-1:], k_top, k_terms, slope)[..., 0] for slope in (False, True)]
    green = np.array([dirichlet_green(mesh, k) for k in range(sizes.lmax_potential + 1)])

    frontier_shell = max((s for s in element.valence if s not in element.semicore), key=lambda s: s.l)
    starts = _start_densities(element.symbol, _orbitals(element.symbol, True)[frontier_shell])
    start_sphere, start_form = _start_tables(atom.mesh.r, starts, mesh, q_top)
    frontier, repulsion = _confined(inside @ starts[1], SCREENING_WIDTH * radius, mesh, green[0])

    return Species(
        z=np.array(float(z)),
        core_electrons=np.array(float(z - element.valence_electrons)),
        extended_mesh=extended,
        atom_potential=resample @ (atom.potential * atom.mesh.r) / extended.r,
        core=core_table(element, sizes.core_states, resample),
        channels=_channels(element, sizes, mesh, inside),
        matching=np.array(matching) * (np.arange(layout.lmax + 1) <= lmax)[:, None],
        modes=mode_series(layout.mode_counts, radius, sizes.k_max, k_top, k_terms),
        bessel=bessel_series(sizes.lmax_potential, r, q_top, q_terms),
        tail_bessel=bessel_series(0, extended.r, q_top, q_terms)[0],
        continuation=_continuation(extended, r),
        green=green,
        pseudocharge=_pseudocharge(mesh, sizes.lmax_potential, radius, sizes.g_max),
        start_sphere=start_sphere,
        start_form=start_form,
        frontier=frontier,
        frontier_repulsion=np.array(repulsion),
    )
