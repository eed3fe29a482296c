"""Born charges, dielectric response, optics and hyperfine fields."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from ase.build import bulk
from cases import CASES, load_case
from sections import COLD, EV, converge, main, warm_seconds

import jlapw
from jlapw.properties.bands.metal import is_metal, smallest_gap


def metals():
    """The gap on a coarse mesh, and after the search between its points."""
    for symbol, xc, mesh in ("Sr", "pbe", 5), ("Bi", "lda", 3), ("Si", "lda", 4):
        crystal = jlapw.Crystal.from_ase(bulk(symbol))
        state = converge(crystal, jlapw.Model(xc), kpts=(mesh,) * 3, precision="fast")
        found = "metal" if is_metal(state) else f"{smallest_gap(state) * EV:.2f} eV"
        print(f"{symbol}: {jlapw.band_gap(state) * EV:.2f} eV, {found}", flush=True)


def boron_nitride():
    """At the lattice constant and on the mesh of exciting's tutorial, which finds 1.926."""
    crystal = jlapw.Crystal(6.850832 / 2 * (1 - np.eye(3)), [[0, 0, 0], [6.850832 / 4] * 3], ["B", "N"])
    state = converge(crystal, jlapw.Model(), kpts=(8, 8, 8))
    print(
        f"Z = {np.asarray(jlapw.born_charges(state))[:, 0, 0].round(4)}, "
        f"eps = {jlapw.dielectric_tensor(state)[0, 0]:.3f}"
    )
    start = time.perf_counter()
    jlapw.born_charges(jax.tree.map(lambda x: x, state))  # a copy is solved anew
    print(f"both cost {(time.perf_counter() - start) / warm_seconds(state):.1f} runs with the full symmetry")


def silicon():
    crystal = jlapw.Crystal.from_ase(bulk("Si", a=5.431))
    state = converge(crystal, jlapw.Model("lda", smearing=COLD), kpts=(12, 12, 12))
    print(
        f"without local fields {jlapw.dielectric_function(state, [0.0], width=1e-4)[0, 0, 0].real:.3f}",
        flush=True,
    )
    print(f"eps = {jlapw.dielectric_tensor(state)[0, 0]:.3f}, Z = {jlapw.born_charges(state)[0, 0, 0]:.4f}")


def absorption():
    """Silicon's Im eps beside Elk's, on one mesh and with one width."""
    width, mesh = 0.005, [10, 10, 10]
    blocks = {
        "tasks": "0\n120\n121",
        "nempty": 12,
        "swidth": width,
        "wplot": "400 100 0\n0 0.4",
        "optcomp": "1 1",
    }
    with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
        json.dump({"si": CASES["si-lda-nonrel"] | {"kpts": mesh, "elk": blocks | {"stype": 0}}}, file)
        file.flush()
        output = subprocess.check_output(
            [sys.executable, Path(__file__).with_name("run_elk.py"), file.name, "si"]
        )
    energies, theirs = np.loadtxt(Path(json.loads(output)["folder"]) / "EPSILON_11.OUT")[400:].T
    crystal, model, keywords = load_case("si-lda-nonrel")
    ours = jlapw.dielectric_function(
        converge(crystal, model, **keywords | {"kpts": mesh}), energies, width=width
    )
    for name, curve in ("jlapw", ours[:, 0, 0].imag), ("Elk", theirs):
        peaks = 1 + np.flatnonzero((curve[1:-1] > np.maximum(curve[:-2], curve[2:])) & (curve[1:-1] > 10))
        print(name, ", ".join(f"{curve[i]:.1f} at {energies[i] * EV:.2f} eV" for i in peaks))


def iron():
    crystal = jlapw.Crystal.from_ase(bulk("Fe", a=2.866))
    for xc in "lda", "pbe":
        state = converge(crystal, jlapw.Model(xc, spin=True), kpts=(14, 14, 14))
        print(
            f"{xc}: {jlapw.hyperfine_fields(state)[0]:.2f} T, moment {state.moment:.3f}, "
            f"contact density {jlapw.contact_densities(state)[0]:.1f}"
        )


if __name__ == "__main__":
    main(__doc__, metals, boron_nitride, silicon, absorption, iron)
