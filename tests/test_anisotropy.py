"""The torque on a magnet, and its anisotropy by both methods: three ways to one slope."""

import numpy as np
import pytest
from ase.units import Hartree
from systems import converge
from test_hand_offs import command  # noqa: F401  (a fixture)

import jlapw

pytestmark = pytest.mark.filterwarnings("ignore:The smearing")

CHAINS = jlapw.Crystal(np.diag([5.6, 5.6, 4.4]), [[0, 0, 0]], ["Fe"], [3.0])
SIZES = {"precision": "fast", "kpts": (1, 1, 2), "rkmax": 6, "lmax_apw": 4, "lmax_potential": 4}
ANGLES = np.radians([30, 45, 60])
AXES = np.transpose([np.sin(ANGLES), 0 * ANGLES, np.cos(ANGLES)])


def test_the_anisotropy_is_the_integral_of_the_torque(command):  # noqa: F811
    """E = K sin^2(theta) rises by K / 2 from 30 to 60 degrees, and its slope at 45 degrees is K."""
    model = jlapw.Model("lda", "spin-orbit", jlapw.FermiDirac(0.02), spin=True, axis=AXES[1])
    slope = -float(jlapw.torque(converge(CHAINS, model, jlapw.Solver(density_tolerance=1e-6), **SIZES))[1])
    exact, estimated = (
        jlapw.magnetic_anisotropy(CHAINS, model, AXES[::2], method=method, **SIZES)[1]
        for method in ("self-consistent", "force-theorem")
    )
    assert abs(slope) > 1e-6 and exact == pytest.approx(slope / 2, rel=0.01)
    assert estimated == pytest.approx(exact, rel=0.1)

    CHAINS.to_ase().write("fe.xyz")
    flags = "--precision fast --kpts 1 1 2 --rkmax 6 --lmax-apw 4 --lmax-potential 4 --xc lda"
    axes = ";".join("{} {} {}".format(*axis) for axis in AXES[::2])
    results = command(f"anisotropy fe.xyz {flags} --smearing-ev {0.02 * Hartree} --axes '{axes}'")
    assert results["anisotropy_energies_mev"][1] == pytest.approx(1e3 * Hartree * estimated, rel=0.01)
