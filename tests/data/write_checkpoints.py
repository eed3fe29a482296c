"""Wrote checkpoints/<release>/, with that release on the path. It is kept as a record: never run it again.

PYTHONPATH=<checkout> python write_checkpoints.py <folder> [eos defaults short_bond phonons anisotropy ...]
"""

import os
import sys
from contextlib import suppress
from types import SimpleNamespace

from ase import Atoms
from ase.build import bulk

import jlapw

TINY = {"precision": "fast", "rkmax": 4.5, "lmax_apw": 4, "lmax_potential": 3, "kpts": (2, 2, 2)}
FLAGS = "--precision fast --rkmax 4.5 --lmax-apw 4 --lmax-potential 3 --kpts 2 2 2 --xc lda --json"
SCALES = 0.9, 1.0, 1.1, 1.2, 1.3
ATOMS = bulk("Al", a=4.05)
CRYSTAL = jlapw.Crystal.from_ase(ATOMS)
CARBONYL = jlapw.Crystal.from_ase(
    Atoms("PtCO", [[0, 0, 0], [0, 0, 2], [0, 0, 3.2]], cell=[3, 3, 5.5], pbc=True)
)
LDA = jlapw.Model("lda")


def stop_in_run(number):
    begun = []

    def progress(state):
        begun.extend([state] * (int(state.iterations) == 1))
        if len(begun) == number:
            raise KeyboardInterrupt

    return progress


def mine(density, sigma):
    return 1.01 * jlapw.LDA()(density, sigma)


def command(line):
    from jlapw.cli.commands import commands

    ATOMS.write("al.vasp", direct=True)
    commands(f"{line} {FLAGS}".split(), standalone_mode=False)


def eos():
    jlapw.equation_of_state(
        CRYSTAL, LDA, scales=SCALES, checkpoint="eos.json", progress=stop_in_run(3), **TINY
    )


def with_a_parabola(crystal, path, kpts):
    """With the release's own choice of the basis, and a parabola in place of the runs."""
    from jlapw.workflows.geometry import eos

    def run(scaled, *_, **__):
        energy = (float(scaled.volume / crystal.volume) - 1.1) ** 2
        return SimpleNamespace(check=lambda: SimpleNamespace(free_energy=energy, moment=0))

    eos.run = run
    eos.save = lambda *_, **__: None
    jlapw.equation_of_state(crystal, LDA, scales=SCALES, kpts=kpts, checkpoint=path)


def defaults():
    with_a_parabola(jlapw.Crystal.from_ase(bulk("Cu", a=3.6)), "defaults.json", (2, 2, 2))


def short_bond():
    with_a_parabola(CARBONYL, "short-bond.json", (1, 1, 1))


def functional():
    model = jlapw.Model(mine)
    jlapw.converge(CRYSTAL, model, tolerance=1, checkpoint="functional.json", progress=stop_in_run(2), **TINY)


def converge():
    jlapw.converge(CRYSTAL, LDA, tolerance=1, checkpoint="converge.json", progress=stop_in_run(2), **TINY)


def phonons():
    jlapw.phonon_dispersion(CRYSTAL, LDA, (2, 1, 1), mesh=(4, 4, 4), checkpoint="phonons.json", **TINY)


def anisotropy():
    crystal = jlapw.Crystal([[5, 0, 0], [0, 5, 0], [0, 0, 6]], [[0, 0, 0]], ["H"], [1.0])
    model = jlapw.Model("lda", "spin-orbit", spin=True)
    jlapw.magnetic_anisotropy(crystal, model, checkpoint="anisotropy.json", **TINY | {"kpts": (1, 1, 1)})


def xps():
    command("xps al.vasp --supercell 1 1 1 --hole-spin both --save xps.json")


def xas():
    from jlapw.workflows.core_holes import edge_spectrum

    def stop(*_):
        raise KeyboardInterrupt

    command("xas al.vasp --supercell 1 1 1 --span-ev 5 --save xas.json")
    edge_spectrum.core_transitions = stop
    with suppress(Exception):  # click's Abort
        command("xas al.vasp --supercell 1 1 1 --span-ev 5 --save xas-running.json")


if __name__ == "__main__":
    os.makedirs(sys.argv[1], exist_ok=True)
    os.chdir(sys.argv[1])
    for name in sys.argv[2:]:
        with suppress(KeyboardInterrupt):
            globals()[name]()
