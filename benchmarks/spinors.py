"""Spin-orbit coupling and non-collinear magnetism."""

import json

import ase
import numpy as np
from ase.units import Bohr
from cases import DATA, load_case
from sections import COLD, EV, converge, main, warm_seconds

import jlapw

ELK = json.loads((DATA / "elk_results.json").read_text())


def atoms():
    """The outer splitting of a closed shell, against the Dirac atom of the same functional."""
    from jlapw.atom.free_atom import free_atom

    for symbol, l in ("Ar", 1), ("Kr", 1), ("Xe", 1), ("Hg", 2), ("Rn", 1):
        crystal = jlapw.Crystal(9.0 * (1 - np.eye(3)), [[0, 0, 0]], [symbol])
        mesh = {"kpts": (1, 1, 1), "rkmax": 8.0}
        state = converge(crystal, jlapw.Model("vwn", "spin-orbit", COLD), **mesh)
        levels = np.asarray(state.eigenvalues)[0, 0, : state.basis.valence_electrons - 2 * (symbol == "Hg")]
        ours = levels[-2 * l - 2 :].mean() - levels[-4 * l - 2 : -2 * l - 2].mean()
        dirac = [o.energy for o in free_atom(symbol, relativistic_exchange=True).orbitals if o.shell.l == l]
        print(
            f"{symbol}: {ours * EV:.4f} eV, {100 * (ours / (dirac[-1] - dirac[-2]) - 1):+.2f}% from Dirac",
            flush=True,
        )


def elk():
    """The three cases of Elk's second variation, and their cost over that without spinors."""
    for name in "gaas-soc", "au-soc", "fe-soc":
        crystal, model, keywords = load_case(name)
        state, theirs = converge(crystal, model, **keywords, p_half=name != "au-soc"), ELK[name]["case"]
        levels = (np.asarray(state.eigenvalues)[0, 0] - float(state.fermi_energy)) * EV
        reference = (np.array(theirs["eigenvalues_first_k"]) - theirs["fermi_energy"]) * EV
        if name == "gaas-soc":
            print(f"split-off {levels[24] - levels[22]:.4f} eV, Elk {reference[24] - reference[22]:.4f}")
        if name == "au-soc":
            print(
                "5d and 6s minus Elk's, eV:", (levels - np.resize(reference, len(levels)))[20:32:2].round(3)
            )
        if name == "fe-soc":
            print(
                f"moments {state.moment:.4f}, {state.orbital_moments[0, 2]:.4f}; "
                f"Elk {theirs['moment']:.4f}, {theirs['orbital_moments'][0][2]:.4f}"
            )
        else:
            print(f"Kramers pairs within {abs(levels[::2] - levels[1::2]).max() / EV:.0e} Ha")
        scalar = converge(crystal, jlapw.Model(model.xc, "scalar", model.smearing, model.spin), **keywords)
        seconds = warm_seconds(state)
        print(
            f"{name}: {seconds:.2f} s warm, {seconds / warm_seconds(scalar):.1f} times the scalar run; "
            f"from that run {warm_seconds(state, scalar):.2f} s",
            flush=True,
        )


def triangle():
    """A monolayer of Cr with the lattice of Ag(111), started at 120 degrees."""
    a, angles = 2.89 * np.sqrt(3) / Bohr, 2 * np.pi / 3 * np.arange(3)
    cell = np.array([[a, 0, 0], [-a / 2, a * np.sqrt(3) / 2, 0], [0, 0, 11.5]])
    moments = 3 * np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=1)
    crystal = jlapw.Crystal(cell, np.array([[0, 0, 0], [1, 2, 0], [2, 1, 0]]) / 3 @ cell, ["Cr"] * 3, moments)
    state = converge(crystal, jlapw.Model(spin=True), kpts=(3, 3, 1), precision="fast")
    print(state, f"{state.basis.operations} operations\n", np.asarray(state.spin_moments).round(4))


def fept():
    """L1_0 FePt in the LDA, at a = 2.722 and c = 3.714 angstrom."""
    cell = ase.Atoms(
        "FePt",
        scaled_positions=[[0, 0, 0], [0.5] * 3],
        cell=[2.722, 2.722, 3.714],
        pbc=True,
        magmoms=[3, 0.4],
    )
    model = jlapw.Model("lda", "spin-orbit", jlapw.FermiDirac(0.004), spin=True)
    for method in "force-theorem", "self-consistent":
        energies = jlapw.magnetic_anisotropy(
            jlapw.Crystal.from_ase(cell), model, method=method, kpts=(12, 12, 9), rkmax=8.0
        )
        print(f"{method}: E(100) - E(001) = {1e3 * EV * energies[1]:.3f} meV", flush=True)


def bi2se3():
    """The parities of the states around the gap at Gamma."""
    from ase.spacegroup import crystal as from_space_group

    sites = [(0, 0, 0.4008), (0, 0, 0), (0, 0, 0.2117)]
    cell = from_space_group(
        ["Bi", "Se", "Se"],
        sites,
        spacegroup=166,
        cellpar=[4.143, 4.143, 28.636, 90, 90, 120],
        primitive_cell=True,
    )
    state = None
    for relativity in "scalar", "spin-orbit":
        state = converge(
            jlapw.Crystal.from_ase(cell),
            jlapw.Model("pbe", relativity, COLD),
            None,
            state,
            kpts=(3, 3, 3),
            precision="fast",
        )
        filled = state.basis.valence_electrons * state.basis.nspinor // 2
        parities = jlapw.parities(state)[0, filled - 1 : filled + 1]
        gap = float(np.diff(state.eigenvalues[0, 0, filled - 1 : filled + 1])[0]) * EV
        print(
            f"{relativity}: valence and conduction parity {parities.round(3)}, gap at Gamma {gap:.3f} eV",
            flush=True,
        )


if __name__ == "__main__":
    main(__doc__, atoms, elk, triangle, fept, bi2se3)
