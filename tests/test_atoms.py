import json

import numpy as np
import pytest
from systems import SHARED

from jlapw.atom.elements import configuration
from jlapw.atom.free_atom import free_atom, solve_orbitals
from jlapw.numerics.radial_mesh import element_edges, radial_mesh

C = 137.0359895
TABLE = SHARED / "reference" / "atoms.json"
needs_table = pytest.mark.skipif(not TABLE.exists(), reason="the reference data is not beside the checkout")


@pytest.mark.parametrize("dirac", [False, True])
def test_hydrogen_like_uranium_has_the_analytic_levels(dirac):
    mesh = radial_mesh(element_edges(92, 1e-10, 3.0, 26))
    for orbital in solve_orbitals("U", mesh, -92 / mesh.r, dirac / C, dirac):
        n, k = orbital.shell.n, abs(orbital.kappa)
        exact = -(92**2) / (2 * n**2)
        if dirac:
            exact = C**2 / np.sqrt(1 + (92 / C / (n - k + np.sqrt(k**2 - (92 / C) ** 2))) ** 2) - C**2
        assert abs(orbital.energy - exact) < 1e-5


def test_uranium_totals():
    """The figures are those published with dftatom (Certik, Pask and Vackar; MIT licence)."""
    assert abs(free_atom("U", 0.0, elements=29).energy + 25658.4178889) < 1e-5
    assert abs(free_atom("U", 1 / C, True, elements=29).energy + 28001.1323255) < 1e-5


@needs_table
@pytest.mark.parametrize("symbol", ["H", "O", "Fe", "Ag"])
def test_totals_and_levels(symbol):
    record = json.loads(TABLE.read_text())[symbol]
    for key, inverse_c in ("lda", 0.0), ("rlda", 1 / C):
        atom = free_atom(symbol, inverse_c, True, elements=23, tolerance=1e-6)
        assert abs(atom.energy - record[key]["energy"]) < 1e-5
        assert np.allclose([o.energy for o in atom.orbitals], record[key]["eigenvalues"], rtol=0, atol=1e-5)


@needs_table
def test_configurations():
    for symbol, record in json.loads(TABLE.read_text()).items():
        assert {str(s): n for s, n in configuration(symbol).items()} == dict(
            zip(record["shells"], record["occupations"])
        )
