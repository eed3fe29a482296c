"""The Cu(110) slabs in Quantum ESPRESSO, at the cutoff that is converged as far as jlapw's.

Set-up: apt-get install quantum-espresso quantum-espresso-data. Each code's error on cu110-9 is measured against its
own high cutoff. Quantum ESPRESSO gets the lowest cutoff at which energy and force are as good as jlapw's.
"""

import os
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from cases import CASES, load_case
from speed import timed

import jlapw

PSEUDOPOTENTIAL = Path("/usr/share/espresso/pseudo/Cu.pz-d-rrkjus.UPF")  # ultrasoft, LDA, 3d and 4s
CUTOFFS, CONVERGED_CUTOFF, CONVERGED_RKMAX = (
    (12, 14, 16, 18, 20, 25),
    40,
    10,
)  # rydberg, with 8 times that for the density


def rows(matrix, label=""):
    return "\n".join(f"{label} {x} {y} {z}" for x, y, z in matrix)


def espresso(name, cutoff, forces=True):
    """Energy per atom, force on the first atom, and seconds."""
    case = CASES[name]
    atoms, mesh = (
        len(case["symbols"]),
        " ".join(map(str, [*case["kpts"], *(int(2 * x) for x in case["kshift"])])),
    )
    text = f"""&control
pseudo_dir='{PSEUDOPOTENTIAL.parent}', tprnfor=.{forces}., disk_io='none' /
&system
ibrav=0, nat={atoms}, ntyp=1, ecutwfc={cutoff}, ecutrho={8 * cutoff},
occupations='smearing', smearing='fd', degauss={2 * case["fermi_dirac_width"]} /
&electrons
conv_thr={1e-8 if forces else 2e-6}, mixing_mode='local-TF' /
ATOMIC_SPECIES
Cu 63.5 {PSEUDOPOTENTIAL.name}
CELL_PARAMETERS bohr
{rows(case["cell"])}
ATOMIC_POSITIONS crystal
{rows(case["scaled_positions"], "Cu")}
K_POINTS automatic
{mesh}
"""
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "in").write_text(text)
        local = "--allow-run-as-root --oversubscribe --mca btl self,vader --mca oob_tcp_if_include lo"
        command = f"mpirun {local} -np {os.cpu_count()} pw.x -i in".split()
        options = {"cwd": folder, "text": True, "env": os.environ | {"OMP_NUM_THREADS": "1"}}
        output, seconds = timed(subprocess.check_output, command, stderr=subprocess.DEVNULL, **options)
    energy = float(re.search(r"^! +total energy += +(\S+)", output, re.M)[1]) / 2
    force = float(re.search(r"force = +\S+ +\S+ +(\S+)", output)[1]) / 2 if forces else np.nan
    return energy / atoms, force, seconds


def ours(name, forces=True, **overrides):
    crystal, model, keywords = load_case(name)

    def run():
        return jlapw.scf(crystal, model, jlapw.Basis.build(crystal, **keywords | overrides)).check()

    state = run()
    force, seconds = (float(jlapw.forces(state)[0, 2]), np.nan) if forces else (np.nan, timed(run)[1])
    return float(state.free_energy) / len(crystal.symbols), force, seconds


def errors(label, result, converged):
    energy, force = abs(np.subtract(result, converged)[:2])
    print(f"{label}: errors {1e3 * energy:.2f} mHa/atom and {1e3 * force:.2f} mHa/bohr", flush=True)
    return np.array([energy, force])


if __name__ == "__main__":
    converged = ours("cu110-9", rkmax=CONVERGED_RKMAX, gmax_potential=12)
    allowed = errors("jlapw", ours("cu110-9"), converged)
    converged = espresso("cu110-9", CONVERGED_CUTOFF)
    for cutoff in CUTOFFS:
        if (
            errors(f"Quantum ESPRESSO, {cutoff} Ry", espresso("cu110-9", cutoff), converged) <= allowed
        ).all():
            break
    for name in "cu110-9", "cu110-18":
        theirs, warm = espresso(name, cutoff, forces=False)[2], ours(name, forces=False)[2]
        print(
            f"{name}: Quantum ESPRESSO {theirs:.1f} s, jlapw warm {warm:.1f} s, ratio {theirs / warm:.1f}",
            flush=True,
        )
