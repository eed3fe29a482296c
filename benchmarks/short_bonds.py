"""Forces across short bonds on the default basis: against a converged basis, and against PySCF."""

from ase import Atoms
from ase.build import add_adsorbate, fcc111
from ase.units import Bohr
from cases import load_case
from sections import converge, main

import jlapw

MOLECULES = {
    "CO": Atoms("CO", [[0, 0, 0], [0, 0, 1.15]]),
    "FPO": Atoms("FPO", [[0, 1.49, -0.54], [0, 0, 0], [0, 0, 1.48]]),
}
HIGHER = 1.25  # times the default K_max


def report(name, forces, reference):
    print(
        f"{name}: largest force {abs(reference).max():.1e}, error {abs(forces - reference).max():.1e}",
        flush=True,
    )


def molecules():
    """PBE without relativity, against all-electron Gaussians: the uncontracted basis pc-3."""
    from pyscf import dft, gto

    for name, atoms in MOLECULES.items():
        gaussians = dft.RKS(
            gto.M(atom=list(zip(atoms.symbols, atoms.positions)), basis="unc-pc-3", verbose=0), "pbe"
        )
        gaussians.grids.level = 5
        gaussians.kernel()
        boxed = atoms.copy()
        boxed.center(vacuum=6 * Bohr)
        boxed.pbc = True
        model = jlapw.Model("pbe", "none", jlapw.FermiDirac(0.001))
        state = converge(jlapw.Crystal.from_ase(boxed), model, kpts=(1, 1, 1))
        report(name, jlapw.forces(state), -gaussians.nuc_grad_method().kernel())


def against_higher_cutoff(name, crystal, model, **keywords):
    """A given cutoff also puts a deep f shell into the valence."""
    state = converge(crystal, model, **keywords)
    higher = converge(crystal, model, rkmax=HIGHER * state.basis.settings.rkmax, **keywords)
    report(name, jlapw.forces(state), jlapw.forces(higher))


def urea():
    """At Gamma."""
    crystal, model, _ = load_case("urea")
    against_higher_cutoff("urea", crystal, model, kpts=(1, 1, 1))


def phosphate():
    """LiFePO4 at Gamma."""
    crystal, model, _ = load_case("lifepo4")
    against_higher_cutoff("LiFePO4", crystal, model, kpts=(1, 1, 1))


def vacancies():
    """Two cells with no short bond, for comparison."""
    for name in "si63-vacancy", "srtio3-39-vacancy":
        crystal, model, keywords = load_case(name)
        against_higher_cutoff(name, crystal, model, **keywords)


def adsorbate():
    """A full layer of CO on two layers of Pt(111)."""
    atoms = fcc111("Pt", (1, 1, 2), a=3.97)
    add_adsorbate(atoms, MOLECULES["CO"], 1.85, "ontop")
    atoms.center(vacuum=3, axis=2)
    atoms.pbc = True
    model = load_case("co-on-pt111")[1]
    against_higher_cutoff("CO on Pt", jlapw.Crystal.from_ase(atoms), model, kpts=(3, 3, 1))


if __name__ == "__main__":
    main(__doc__, molecules, urea, phosphate, adsorbate, vacancies)
