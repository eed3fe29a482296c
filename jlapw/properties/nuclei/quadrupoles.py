"""The splitting of nuclear levels by the electric field gradient, for Moessbauer spectroscopy and NMR.

With |V_zz| >= |V_yy| >= |V_xx|, the asymmetry is eta = (V_xx - V_yy) / V_zz, and the coupling C_Q = e Q V_zz / h.
NMR's quadrupole frequency is 3 C_Q / 2I(2I - 1). A level of I = 3/2 splits by h C_Q sqrt(1 + eta^2 / 3) / 2.
"""

import re
from typing import NamedTuple

import numpy as np
from ase.units import _c, _e, _hplanck
from jaxtyping import Float

_NO_GRADIENT = 1e16  # V/m^2: below it, the asymmetry is that of rounding errors


class Nucleus(NamedTuple):
    spin: float
    moment: float  # Q in barn
    # In keV, of a Moessbauer transition; spin and Q are then those of its level with I = 3/2.
    gamma_ray: float = 0.0


# Q: Stone, INDC(NDS)-650 (2013), as EasySpin's isotope table gives it. For 57Fe and 119Sn, Q of the excited level:
# Pyykkoe, Mol. Phys. 106, 1965 (2008). Each element's usual nucleus comes first.
NUCLEI = {
    "2H": Nucleus(1, 0.00286),
    "7Li": Nucleus(1.5, -0.0400),
    "6Li": Nucleus(1, -0.000806),
    "9Be": Nucleus(1.5, 0.0529),
    "11B": Nucleus(1.5, 0.04059),
    "10B": Nucleus(3, 0.0845),
    "14N": Nucleus(1, 0.02044),
    "17O": Nucleus(2.5, -0.0256),
    "23Na": Nucleus(1.5, 0.104),
    "25Mg": Nucleus(2.5, 0.199),
    "27Al": Nucleus(2.5, 0.1466),
    "33S": Nucleus(1.5, -0.0678),
    "35Cl": Nucleus(1.5, -0.0817),
    "37Cl": Nucleus(1.5, -0.0644),
    "39K": Nucleus(1.5, 0.0585),
    "43Ca": Nucleus(3.5, -0.0408),
    "45Sc": Nucleus(3.5, -0.220),
    "49Ti": Nucleus(3.5, 0.247),
    "47Ti": Nucleus(2.5, 0.302),
    "51V": Nucleus(3.5, -0.043),
    "53Cr": Nucleus(1.5, -0.15),
    "55Mn": Nucleus(2.5, 0.330),
    "57Fe": Nucleus(1.5, 0.160, 14.4125),
    "59Co": Nucleus(3.5, 0.42),
    "61Ni": Nucleus(1.5, 0.162),
    "63Cu": Nucleus(1.5, -0.220),
    "65Cu": Nucleus(1.5, -0.204),
    "67Zn": Nucleus(2.5, 0.150),
    "71Ga": Nucleus(1.5, 0.107),
    "69Ga": Nucleus(1.5, 0.171),
    "73Ge": Nucleus(4.5, -0.19),
    "75As": Nucleus(1.5, 0.314),
    "79Br": Nucleus(1.5, 0.313),
    "81Br": Nucleus(1.5, 0.262),
    "87Rb": Nucleus(1.5, 0.1335),
    "85Rb": Nucleus(2.5, 0.276),
    "87Sr": Nucleus(4.5, 0.305),
    "91Zr": Nucleus(2.5, -0.176),
    "93Nb": Nucleus(4.5, -0.32),
    "95Mo": Nucleus(2.5, -0.022),
    "99Ru": Nucleus(2.5, 0.079),
    "105Pd": Nucleus(2.5, 0.660),
    "115In": Nucleus(4.5, 0.770),
    "119Sn": Nucleus(1.5, -0.132, 23.875),
    "121Sb": Nucleus(2.5, -0.543),
    "127I": Nucleus(2.5, -0.696),
    "133Cs": Nucleus(3.5, -0.00343),
    "137Ba": Nucleus(1.5, 0.245),
    "139La": Nucleus(3.5, 0.200),
    "151Eu": Nucleus(2.5, 0.903),
    "155Gd": Nucleus(1.5, 1.27, 86.546),
    "161Dy": Nucleus(2.5, 2.51),
    "181Ta": Nucleus(3.5, 3.17),
    "193Ir": Nucleus(1.5, 0.751, 73.044),
    "197Au": Nucleus(1.5, 0.547, 77.351),
    "201Hg": Nucleus(1.5, 0.387),
    "209Bi": Nucleus(4.5, -0.516),
    "237Np": Nucleus(2.5, 3.87),
}


def element_of(nucleus: str) -> str:
    return re.sub(r"^\d+", "", nucleus)


def principal_gradient(tensor: Float[np.ndarray, "3 3"]) -> tuple[float, float, Float[np.ndarray, "3"]]:
    """V_zz, eta and the axis z, of a field gradient in V/m^2."""
    values, axes = np.linalg.eigh(tensor)
    order = np.argsort(abs(values))
    xx, yy, zz = values[order]
    axis = axes[:, order[-1]]
    if abs(zz) < _NO_GRADIENT:
        return 0.0, 0.0, np.array([0.0, 0.0, 1.0])
    return float(zz), float((xx - yy) / zz), axis * np.sign(axis[abs(axis).argmax()])


def splittings(nucleus: Nucleus, gradient: float, asymmetry: float) -> dict[str, float]:
    """By name and unit, from V_zz in V/m^2. The signs are that of Q V_zz."""
    coupling = _e * nucleus.moment * 1e-28 * gradient / _hplanck
    results = {"coupling_mhz": coupling / 1e6}
    results["quadrupole_frequency_mhz"] = 3 * coupling / (2 * nucleus.spin * (2 * nucleus.spin - 1)) / 1e6
    if nucleus.spin == 1.5:
        doublet = coupling / 2 * float(np.sqrt(1 + asymmetry**2 / 3))
        results["splitting_mhz"] = doublet / 1e6
        if nucleus.gamma_ray:
            results["splitting_mm_per_s"] = 1e3 * _c * _hplanck * doublet / (_e * 1e3 * nucleus.gamma_ray)
    return results
