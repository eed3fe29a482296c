"""Wrote checkpoints/<release>/, with that release on the path. It is kept as a record: never run it again.

PYTHONPATH=<checkout> python write_checkpoints.py <folder> [eos defaults phonons anisotropy converge functional xps xas]
"""

import os
import sys
from contextlib import suppress
from types import SimpleNamespace

from ase.build import bulk

import jlapw

TINY = {"precision": "fast", "rkmax": 4.5, "lmax_apw": 4, "lmax_potential": 3, "kpts": (2, 2, 2)}
FLAGS = "--precision fast --rkmax 4.5 --lmax-apw 4 --lmax-potential 3 --kpts 2 2 2 --xc lda --json"
SCALES = 0.9, 1.0, 1.1, 1.2, 1.3
ATOMS = bulk("Al", a=4.05)
CRYSTAL = jlapw.Crystal.from_ase(ATOMS)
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
    from jlapw.cli.main import commands

    ATOMS.write("al.vasp", direct=True)
    commands(f"{line} {FLAGS}".split(), standalone_mode=False)


def eos():
    jlapw.equation_of_state(
        CRYSTAL, LDA, scales=SCALES, checkpoint="eos.json", progress=stop_in_run(3), **TINY
    )


def defaults():
    """With the release's own choice of the basis, and a parabola in place of the runs."""
    from jlapw.workflows import eos

    def run(crystal, *_, **__):
        energy = (float(crystal.volume / copper.volume) - 1.1) ** 2
        return SimpleNamespace(check=lambda: SimpleNamespace(free_energy=energy, moment=0))

    copper = jlapw.Crystal.from_ase(bulk("Cu", a=3.6))
    eos.run = run
    jlapw.equation_of_state(copper, LDA, scales=SCALES, kpts=(2, 2, 2), checkpoint="defaults.json")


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
    from jlapw.workflows import edge_spectrum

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
