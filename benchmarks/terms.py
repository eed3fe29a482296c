"""DFT+U, meta-GGAs, the modified Becke-Johnson potential, charged cells and slabs."""

import json

import ase
import numpy as np
from ase.build import bulk
from ase.units import Bohr
from cases import DATA, load_case
from sections import COLD, EV, converge, main, warm_seconds

import jlapw

# The lattice constant in angstrom, and the starting moment.
MONOXIDES = dict(
    Ti=(4.18, 2),
    V=(4.07, 3),
    Cr=(4.16, 4),
    Mn=(4.445, 5),
    Fe=(4.33, 4),
    Co=(4.26, 3),
    Ni=(4.17, 2),
    Cu=(4.25, 1),
)


def step_ratio(state, plain):
    return (warm_seconds(state) / int(state.iterations)) / (warm_seconds(plain) / int(plain.iterations))


def hubbard():
    crystal, model, keywords = load_case("nio-ferro-u")
    state, theirs = (
        converge(crystal, model, **keywords),
        json.loads((DATA / "elk_results.json").read_text())["nio-ferro-u"]["high"],
    )
    ours, reference = (
        np.asarray(state.eigenvalues)[:, 0, 3:13],
        np.reshape(theirs["eigenvalues_first_k"], (2, -1))[:, 3:],
    )
    error = (ours - reference - (ours - reference)[0, 8])[:, 1:] * EV
    print(
        f"ferromagnetic NiO: gap {jlapw.band_gap(state) * EV:.3f} eV, Elk {theirs['gap_on_mesh'] * EV:.3f}; "
        f"levels within {abs(error).max():.3f} eV"
    )
    plain = converge(crystal, jlapw.Model(model.xc, smearing=model.smearing, spin=True), **keywords)
    print(f"a step costs {step_ratio(state, plain):.2f} plain steps", flush=True)


def oxides():
    """On default settings."""
    cell = 4.17 * (np.eye(3) + 1) / 2
    nio = ase.Atoms(
        "Ni2O2",
        scaled_positions=np.outer([0, 0.5, 0.25, 0.75], [1, 1, 1]),
        cell=cell,
        pbc=True,
        magmoms=[2, -2, 0, 0],
    )
    ceria = bulk("CeO2", "fluorite", a=5.41)
    for atoms, shells in (
        (nio, {"Ni": jlapw.Hubbard("d", 0.22, 0.037)}),
        (ceria, {"Ce": jlapw.Hubbard("f", 0.184)}),
    ):
        state = converge(jlapw.Crystal.from_ase(atoms), jlapw.Model(spin=atoms is nio, hubbard=shells))
        print(
            state,
            f"gap {jlapw.band_gap(state) * EV:.2f} eV, moments {np.asarray(state.moments).round(3)}",
            flush=True,
        )


def monoxide(symbol, xc, relativity, mesh):
    """Ferromagnetic, in rock salt."""
    a, moment = MONOXIDES[symbol]
    atoms = bulk(f"{symbol}O", "rocksalt", a=a)
    atoms.set_initial_magnetic_moments([moment, 0])
    model = jlapw.Model(xc, relativity, spin=True, hubbard={symbol: jlapw.Hubbard("d", 6 / EV, 0.9 / EV)})
    return converge(jlapw.Crystal.from_ase(atoms), model, kpts=(mesh,) * 3, precision="fast")


def monoxides():
    for symbol in MONOXIDES:
        print(monoxide(symbol, "lda", "spin-orbit", 2), flush=True)


def orbital_order():
    """FeO: the best of the first trials, against the symmetric metal."""
    metal = monoxide("Fe", "pbe", "scalar", 3)
    for trials in 1, 2:
        state = jlapw.order_orbitals(metal, trials=trials)
        gain = (metal.free_energy - state.free_energy) * EV
        print(f"{trials} trials: {gain:.2f} eV lower, gap {jlapw.band_gap(state) * EV:.2f} eV", flush=True)


def lattice_constants():
    solids = {
        "Si": ("diamond", 5.43, 6),
        "MgO": ("rocksalt", 4.20, 5),
        "Al": ("fcc", 4.0, 16),
        "Cu": ("fcc", 3.57, 14),
    }
    for formula, (lattice, a, mesh) in solids.items():
        for xc in "r2scan", "scan":
            steps = []
            curve = jlapw.equation_of_state(
                jlapw.Crystal.from_ase(bulk(formula, lattice, a=a)),
                jlapw.Model(xc),
                scales=(0.95, 0.975, 1.0, 1.025, 1.05),
                kpts=(mesh + 2 * (formula == "Si"),) * 3,
                progress=lambda state, steps=steps: steps.append(int(state.iterations)),
            )
            print(
                f"{formula} {xc}: {np.cbrt(4 * curve.volume) * Bohr:.4f} angstrom, at most {max(steps)} steps",
                flush=True,
            )


def meta_cost():
    crystal, model, keywords = load_case("si")
    states = [
        converge(crystal, jlapw.Model(xc, smearing=model.smearing), **keywords) for xc in ("r2scan", "pbe")
    ]
    print(f"a step of r2SCAN costs {step_ratio(*states):.2f} of PBE")


def mbj():
    """At the experimental lattice constants."""
    solids = {
        "Si": ("diamond", 5.43),
        "C": ("diamond", 3.567),
        "SiC": ("zincblende", 4.358),
        "BN": ("zincblende", 3.616),
        "AlP": ("zincblende", 5.463),
        "MgO": ("rocksalt", 4.212),
    }
    for formula, (lattice, a) in solids.items():
        state = converge(
            jlapw.Crystal.from_ase(bulk(formula, lattice, a=a)),
            jlapw.Model("mbj", smearing=COLD),
            kpts=(8, 8, 8),
        )
        gap = jlapw.band_gap(state, jlapw.band_structure(state, "GX", 21))
        print(f"{formula}: {gap * EV:.3f} eV, {int(state.iterations)} steps", flush=True)


def sodium():
    """The ionisation energy in fcc boxes, without spin. E(L) = E + Madelung / L + b / L^3."""
    from jlapw.atom.free_atom import free_atom

    model, sizes = jlapw.Model("vwn", "none", jlapw.FermiDirac(0.0005)), np.array([20.0, 25.0, 32.0])

    def energy(size, charge, mesh):
        crystal = jlapw.Crystal(size / 2 * (1 - np.eye(3)), [[0, 0, 0]], ["Na"], charge=charge)
        state = converge(crystal, model, kpts=(mesh,) * 3, rkmax=7.0, rmt={"Na": 2.8})
        return float(state.free_energy - state.energies.entropy) + 4.5848621 * charge**2 / (2 * size)

    energies = np.array([energy(size, 1, 1) for size in sizes]) - energy(sizes[-1], 0, 2)
    limit = np.polyfit(sizes**-3, energies, 1)[1]
    radial = free_atom("Na", 0.0, charge=1).energy - free_atom("Na", 0.0).energy
    print(
        f"{np.round(np.array(energies) * EV, 4)} -> {limit * EV:.4f} eV; radial solver {radial * EV:.4f} eV"
    )


def polar_slab():
    """A layer of LiH dipoles, in two boxes whose vacuum differs by half."""
    for corrected in True, False:
        model, results = jlapw.Model("lda", smearing=COLD, dipole_correction=corrected), []
        for height in 21.0, 30.0:
            crystal = jlapw.Crystal(np.diag([6.0, 6.0, height]), [[0, 0, 0], [0, 0, 3.0]], ["Li", "H"])
            results.append(converge(crystal, model, kpts=(2, 2, 1), rkmax=7.0))
        print(
            f"correction {corrected}: {1e3 * EV * float(results[1].free_energy - results[0].free_energy):+.2f} meV",
            flush=True,
        )


if __name__ == "__main__":
    main(
        __doc__,
        hubbard,
        oxides,
        monoxides,
        orbital_order,
        lattice_constants,
        meta_cost,
        mbj,
        sodium,
        polar_slab,
    )
