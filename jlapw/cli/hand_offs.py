"""The commands `wannier`, `polarisation`, `topology`, `boltztrap` and `fermi-surface`.

Each refuses what it can before the ground state is sought.
"""

import numpy as np
from ase.units import Bohr, Hartree, _e

import jlapw
from jlapw.basis.settings import checked_mesh
from jlapw.cli import foresight
from jlapw.cli.job import Job
from jlapw.cli.options import Options
from jlapw.cli.results import state_results
from jlapw.io.boltztrap import boltztrap_paths
from jlapw.io.bxsf import require_bxsf_path
from jlapw.io.wannier90 import checked_window, shells_of, wannier_paths
from jlapw.properties.topology.berry_phase import require_neutral
from jlapw.properties.topology.wilson_loops import require_time_reversal
from jlapw.properties.wannier.atomic_orbitals import named_orbitals

_POLARISATION = _e / (Bohr * 1e-10) ** 2  # to C/m^2


def _mesh(options: Options, name: str) -> tuple[int, ...] | None:
    return options[name] and checked_mesh(options[name])


def _bands(job: Job) -> range | None:
    if job.options["band_range"] is None:
        return None
    first, last = job.options["band_range"]
    if last < first:
        raise ValueError(f"--band-range is {first} {last}: give the lower band first.")
    foresight.require_bands(job, last + 2, "--band-range")  # one more shows the gap above them
    return range(first, last + 1)


def wannier(options: Options) -> None:
    job = Job(options)
    bands = _bands(job)
    seed = options["output"] or options["file"].stem
    mesh = _mesh(options, "wannier_kpts") or job.settings.kpts
    spinors = job.spinors != "none"
    wannier_paths(seed, 1 if spinors else job.model.spins, spinors, job.outputs.overwrite)
    shells_of(job.crystal, mesh)
    if projections := options["projections"] or None:
        functions = len(named_orbitals(job.crystal, projections)) * job.settings.nspinor
        foresight.require_bands(job, functions + 1, "--projections")
        if bands and len(bands) < functions:
            raise ValueError(
                f"{functions} projections cannot come from {len(bands)} bands: name fewer, or widen --band-range."
            )
    foresight.require_room_for_bands(job)
    window = options["frozen_window_ev"] and checked_window(np.array(options["frozen_window_ev"]) / Hartree)
    state = job.ground_state().check()
    with job.writing("solving on the mesh, and writing the overlaps", state):
        written = jlapw.write_wannier90(
            seed, state, mesh, bands, projections, frozen_window=window, overwrite=job.outputs.overwrite
        )
    fermi = float(state.fermi_energy)
    seeds = {
        str(each.seed): {
            "band_range": (each.bands[0], each.bands[-1]),
            "functions": each.functions,
            "frozen_window_ev": each.frozen_window and (np.array(each.frozen_window) - fermi) * Hartree,
        }
        for each in written
    }
    job.finish(state_results(state) | {"wannier_kpts": mesh, "seeds": seeds})


def polarisation(options: Options) -> None:
    job = Job(options)
    mesh = _mesh(options, "berry_kpts")
    require_neutral(float(job.crystal.charge))
    foresight.require_insulator(job, "polarisation")
    state = job.ground_state().check()
    with job.working("solving along the strings"):
        vector = jlapw.polarisation(state, mesh)
    quanta = np.asarray(state.crystal.cell) / float(state.crystal.volume)
    results = {"polarisation_c_per_m2": vector * _POLARISATION, "quanta_c_per_m2": quanta * _POLARISATION}
    job.finish(state_results(state) | results)


def topology(options: Options) -> None:
    job = Job(options)
    mesh = _mesh(options, "berry_kpts")
    bands = _bands(job)
    require_time_reversal(job.model.spin and options["z2_indices"])
    if bands is None:
        cure = "Give --band-range, a group that a direct gap sets apart."
        foresight.require_insulator(job, "filled bands of their own", cure)
    foresight.require_room_for_bands(job)
    state = job.ground_state().check()
    with job.working("solving along the loops"):
        loops = jlapw.wilson_loops(state, mesh, bands, normal=options["normal"], height=options["height"])
        indices = {"z2_indices": jlapw.z2_indices(state, mesh, bands)} if options["z2_indices"] else {}
    job.draw(loops)
    results = {"chern": loops.chern, "z2": loops.z2, "smallest_direct_gap_ev": loops.smallest_gap * Hartree}
    job.finish(state_results(state) | results | indices, {"lines": loops.lines, "centres": loops.centres})


def boltztrap(options: Options) -> None:
    job = Job(options)
    seed = options["output"] or options["file"].stem
    boltztrap_paths(seed, job.outputs.overwrite)
    mesh = foresight.solvable_mesh(job, options["transport_kpts"])
    foresight.require_empty_band(job, options["transport_bands"], "--transport-bands", solved_in_pairs=True)
    state = job.ground_state().check()
    with job.writing("solving on the mesh", state):
        bands = options["transport_bands"]
        paths = jlapw.write_boltztrap(seed, state, mesh, bands, overwrite=job.outputs.overwrite)
    job.finish(state_results(state) | {"transport_kpts": mesh, "files": list(map(str, paths))})


def fermi_surface(options: Options) -> None:
    job = Job(options)
    path = require_bxsf_path(options["output"] or f"{options['file'].stem}.bxsf", job.outputs.overwrite)
    if job.save_file and job.save_file.path.resolve() == path.resolve():
        raise ValueError(f"--save names {path}, which is the Fermi surface: give each a file of its own.")
    mesh = foresight.solvable_mesh(job, options["fermi_kpts"])
    state = job.ground_state().check()
    with job.writing("solving on the mesh", state):
        surface = jlapw.write_fermi_surface(path, state, mesh, overwrite=job.outputs.overwrite)
    job.draw(surface)
    job.finish(state_results(state) | {"fermi_kpts": mesh, "sheets": surface.names, "file": str(path)})
