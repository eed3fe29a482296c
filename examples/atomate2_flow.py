"""A relaxation and then a static job, as a flow of atomate2's ASE makers that runs locally. It needs atomate2."""

from dataclasses import dataclass

from ase.build import bulk
from atomate2.ase.jobs import AseRelaxMaker
from jobflow import Flow, run_locally
from pymatgen.io.ase import AseAtomsAdaptor

import jlapw


@dataclass
class JlapwMaker(AseRelaxMaker):
    name: str = "jlapw"

    def _get_calculator(self):
        # jobflow runs each job in a folder of its own, which then holds jlapw.log and jlapw.h5.
        return jlapw.JLAPW(directory=".", **self.calculator_kwargs)


def silicon_flow():
    atoms = bulk("Si", a=5.43)
    atoms.positions[1] += 0.03
    settings = {"xc": "lda", "kpts": (2, 2, 2), "precision": "fast"}
    relax = JlapwMaker(calculator_kwargs=settings, relax_cell=False, relax_kwargs={"fmax": 0.02})
    static = JlapwMaker(calculator_kwargs=settings, steps=1)
    first = relax.make(AseAtomsAdaptor.get_structure(atoms))
    return Flow([first, static.make(first.output.structure)])


if __name__ == "__main__":
    flow = silicon_flow()
    responses = run_locally(flow, create_folders=True, ensure_success=True, log=False)
    for job in flow.jobs:
        result = responses[job.uuid][1].output
        print(f"{result.output.energy:.5f} eV, bond {result.structure.get_distance(0, 1):.4f} angstrom")
