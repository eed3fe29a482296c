"""The spherical, unpolarised free atom in the LDA (VWN), solved on the host."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from jlapw.atom.elements import Shell, atomic_number, configuration
from jlapw.atom.radial_equation import SPEED_OF_LIGHT, RadialEquation
from jlapw.numerics.radial_mesh import RadialMesh, element_edges, node_matrix, radial_mesh
from jlapw.numerics.types import Radial
from jlapw.runtime.blas import one_blas_thread
from jlapw.runtime.disk_cache import kept_on_disk
from jlapw.xc.functionals import VWN_UNPOLARISED, vwn_fit


class Orbital(NamedTuple):
    shell: Shell
    kappa: int  # 0 without spin-orbit coupling
    occupation: float
    energy: float
    large: Radial
    density: Radial  # of one electron, times 4 pi


class FreeAtom(NamedTuple):
    mesh: RadialMesh
    potential: Radial
    density: Radial
    orbitals: list[Orbital]
    energy: float


def angular_coefficients(l: int, kappa: int) -> tuple[int, int]:
    """(a, b) of `radial_equation.py`: Dirac's for a nonzero kappa, and otherwise those without spin-orbit coupling."""
    return (1 + kappa, 0) if kappa else (0, l * (l + 1))


def dirichlet_green(mesh: RadialMesh, l: int) -> Float[np.ndarray, "r r"]:
    """The Green function of the radial Poisson equation for degree l, which vanishes at the outer radius R.

        g(r, r') = 4 pi / (2l + 1) (r_<^l / r_>^(l+1) - (r r')^l / R^(2l+1))

    It is found by inverting the Laplacian on the mesh, and takes charges (density times weights) to their potential.
    """
    laplacian = 2 * RadialEquation(mesh, 0, l * (l + 1), 0 * mesh.r, 0.0).matrix(0 * mesh.r)[:-1, :-1]
    nodes = node_matrix(len(mesh.r))[:, :-1]
    return 4 * np.pi * nodes @ scipy.linalg.cho_solve(scipy.linalg.cho_factor(laplacian), nodes.T)


def _lowest_states(equation: RadialEquation, potential: Radial, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The lowest `count` energies and functions of H g = e S g that vanish at the outer radius.

    It solves S g = (H - shift S) g / (e - shift): the matrices span many orders of magnitude, and shifting and
    inverting keeps the low end accurate.
    """
    shift = -((potential[0] * equation.mesh.r[0]) ** 2) - 1  # -Z^2 lies below the 1s level
    overlap = equation.matrix(1 + 0 * potential, kinetic=0)[:-1, :-1]
    shifted = equation.matrix(potential - shift)[:-1, :-1]
    size = len(overlap)
    inverse, vectors = scipy.linalg.eigh(overlap, shifted, subset_by_index=(size - count, size - 1))
    return shift + 1 / inverse[::-1], vectors.T[::-1] @ node_matrix(len(potential))[:, :-1].T


def solve_orbitals(
    symbol: str, mesh: RadialMesh, potential: Radial, inverse_c: float, dirac: bool, charge: float = 0
) -> list[Orbital]:
    """The occupied orbitals in a given potential; j = l - 1/2 comes before j = l + 1/2.

    The outermost shell gives up `charge` electrons.
    """
    shells: dict[Shell, float] = dict(configuration(symbol))
    shells[max(shells)] -= charge
    nodes = node_matrix(len(mesh.r))[:, :-1]
    orbitals = []
    for l in {shell.l for shell in shells}:
        series = [shell for shell in shells if shell.l == l]
        for kappa in [k for k in (l, -l - 1) if k] if dirac else [0]:
            equation = RadialEquation(mesh, *angular_coefficients(l, kappa), -potential, inverse_c)
            for shell, energy, g in zip(series, *_lowest_states(equation, potential, len(series))):
                for _ in range(2 if dirac else 1):  # Rayleigh iteration, with the orbital's own mass
                    equation = equation._replace(binding=energy - potential if dirac else -potential)
                    shifted = equation.matrix(potential - energy + 1e-9)[:-1, :-1]
                    scale = abs(shifted).max(axis=0) ** -0.5
                    source = scale * equation.overlap_times(g)[:-1]
                    g = nodes @ (scale * np.linalg.solve(scale[:, None] * shifted * scale, source))
                    g /= np.sqrt(g**2 @ mesh.weights)
                    density, kinetic = equation.density_and_kinetic(g)
                    energy = kinetic + (density * potential) @ mesh.weights
                share = 2 * abs(kappa) / shell.capacity if dirac else 1
                orbitals.append(Orbital(shell, kappa, shells[shell] * share, energy, g, density))
    return sorted(orbitals, key=lambda orbital: (orbital.shell, -orbital.kappa))


def _xc(density: Radial, inverse_c: float) -> tuple[Radial, Radial]:
    """Energy per volume and potential. 1/c > 0 adds MacDonald and Vosko's correction to exchange.

    That multiplies it by 1 - 3/2 ((b sqrt(1 + b^2) - asinh b) / b^2)^2, with b = k_F / c: J. Phys. C 12, 2977 (1979).
    """
    step = 1e-10  # the complex-step derivative, which needs no compile
    n = (density + 1e-30) * (1 + 1j * step)
    k_fermi = (3 * np.pi**2 * n) ** (1 / 3)
    beta = np.where(k_fermi.real * inverse_c > 1e-5, k_fermi * inverse_c, 1e-5)
    relativistic = 1 - 1.5 * ((beta * np.sqrt(1 + beta**2) - np.arcsinh(beta)) / beta**2) ** 2
    exchange = -0.75 / np.pi * k_fermi * relativistic
    energy = n * (exchange + vwn_fit((3 / (4 * np.pi * n)) ** (1 / 6), *VWN_UNPOLARISED))
    return energy.real, energy.imag / n.imag


@kept_on_disk
@one_blas_thread()
def free_atom(
    symbol: str,
    inverse_c: float = 1 / SPEED_OF_LIGHT,
    relativistic_exchange: bool = False,
    elements: int = 18,
    tolerance: float = 1e-5,
    charge: float = 0,
) -> FreeAtom:
    """The self-consistent atom, in hartree and bohr: by Dirac's equation, or Schroedinger's with `inverse_c=0`.

    `elements` is the number of spectral elements of the mesh, which ends at 50 bohr. `tolerance` bounds sqrt(int n
    dV^2), for the residual dV of the potential. The outermost shell gives up `charge` electrons.
    """
    z = atomic_number(symbol)
    mesh = radial_mesh(element_edges(z, 10 ** (-3 - elements / 6) / z, 50.0, elements))
    r, weights, _ = mesh
    green = dirichlet_green(mesh, 0)
    screening = (z - 1) / r * (1 - 1 / (1 + 0.6 * np.cbrt(z) * r) ** 2)  # Tietz's form of Thomas-Fermi
    inputs = []
    residuals = []
    for _ in range(200):
        potential = screening - z / r
        orbitals = solve_orbitals(symbol, mesh, potential, inverse_c, inverse_c > 0, charge)
        density = sum(orbital.occupation * orbital.density for orbital in orbitals) / (4 * np.pi)
        hartree = green @ (density * weights) + (z - charge) / r[-1]
        xc_energy, xc_potential = _xc(np.asarray(density), inverse_c * relativistic_exchange)
        inputs.append(screening)
        residuals.append(hartree + xc_potential - screening)
        weighted = np.array(residuals[-6:]) * np.sqrt(4 * np.pi * density * weights)
        if np.linalg.norm(weighted[-1]) < tolerance:
            bands = sum(orbital.occupation * orbital.energy for orbital in orbitals)
            energy = bands + 4 * np.pi * weights @ (density * (hartree / 2 - screening) + xc_energy)
            return FreeAtom(mesh, potential, np.asarray(density), orbitals, float(energy))
        earlier = np.linalg.lstsq((weighted[-1] - weighted[:-1]).T, weighted[-1])[0]  # Anderson mixing
        proposals = np.array(inputs[-6:]) + 0.4 * np.array(residuals[-6:])
        screening = np.append(earlier, 1 - earlier.sum()) @ proposals
    raise RuntimeError(f"The free {symbol} atom did not converge. Please report this.")
