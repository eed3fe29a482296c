"""`jlapw frames`: energies, forces and stresses of a whole data set."""

import hashlib
import re
from typing import Any, NamedTuple

import ase
import jax
import numpy as np
from ase.calculators.singlepoint import SinglePointCalculator
from ase.data import covalent_radii
from ase.stress import full_3x3_to_voigt_6_stress
from ase.units import Bohr, Hartree

from jlapw.basis.basis import Basis
from jlapw.basis.frames import Frame, keywords_for, plan_frames
from jlapw.basis.radii import closest_distances
from jlapw.basis.settings import resolve_settings
from jlapw.cli.inputs import basis_keywords, crystal_from, model_from, solver_from
from jlapw.cli.job import echo
from jlapw.cli.options import Options
from jlapw.cli.results import FORCE, finish
from jlapw.cycle.doubts import with_warnings
from jlapw.cycle.driver import converged_state
from jlapw.cycle.solver import Solver
from jlapw.cycle.state import State
from jlapw.derivatives.differentiable import forces, stress
from jlapw.io.frames import DIGEST_KEY, INDEX_KEY, finished_frames, read_frames, write_frame
from jlapw.io.readers.checks import check_structure, missing_vacuum
from jlapw.io.readers.moments import adopt_calculated_moments
from jlapw.io.save_file import SaveFile
from jlapw.io.storage.inputs import crystal_record, model_record
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.system.status import CalculationError
from jlapw.terms.catalogue import depends_on_start, require
from jlapw.workflows.calculator import energy_results, magnetic_results
from jlapw.workflows.jobs.problem import as_json

_CLOSEST = 0.5  # of two atoms' covalent radii together: a closer pair would shrink the spheres of every frame
_BY_ELEMENT = "hubbard_ev", "nuclear_charges"  # tables that may name what a frame lacks
_OLD_RESULTS = "energy", "free_energy", "forces", "stress", "virial", "dipole", "magmom", "magmoms"


class _Input(NamedTuple):
    atoms: ase.Atoms
    crystal: Crystal
    model: Model


def _share(text: str) -> tuple[int, int]:
    """This job's place among the jobs, from 0, and their number."""
    match = re.fullmatch(r"(\d+)/(\d+)", text.strip())
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise ValueError(f"--part is {text!r}: write 3/8 for the third of eight jobs.")
    return int(match[1]) - 1, int(match[2])


def _require_apart(atoms: ase.Atoms) -> None:
    radii = covalent_radii[atoms.numbers]
    distances = closest_distances(atoms.cell.array, atoms.positions)
    a, b = np.unravel_index((distances / (radii[:, None] + radii)).argmin(), distances.shape)
    if distances[a, b] < _CLOSEST * (radii[a] + radii[b]):
        raise ValueError(
            f"Atoms {a} and {b} are only {distances[a, b]:.2f} angstrom apart, which would shrink the spheres of all "
            "frames. To include it, give radii that fit with --rmt-bohr."
        )


def _input_of(atoms: ase.Atoms, options: Options) -> _Input:
    """Raises ValueError for a frame that cannot be run."""
    adopt_calculated_moments(atoms)
    check_structure(atoms)
    if fault := missing_vacuum(atoms):
        raise ValueError(fault)
    if not options["rmt_bohr"]:
        _require_apart(atoms)
    names = {name.lower() for name in (*atoms.symbols, *atoms.arrays.get("labels", ()))}
    tables = {
        key: {k: x for k, x in (options[key] or {}).items() if k.lower() in names} for key in _BY_ELEMENT
    }
    options = options | tables
    free = atoms.copy()
    free.set_constraint()
    crystal = crystal_from(options, Crystal.from_ase(free, options["charge"]))
    model = model_from(options, crystal, None, atoms)
    require(model, "energy")
    resolve_settings(crystal, model=model, **keywords_for(crystal, basis_keywords(options, crystal)))
    return _Input(atoms, crystal, model)


def _inputs(options: Options) -> tuple[dict[int, _Input], dict[int, str]]:
    """The frames that can be run, and why the others cannot."""
    usable = {}
    failed = {}
    frames = read_frames(options["file"], options["format"])
    names = {name.lower() for atoms in frames for name in (*atoms.symbols, *atoms.arrays.get("labels", ()))}
    for key in _BY_ELEMENT:
        for name in (name for name in options[key] or () if name.lower() not in names):
            raise ValueError(f"--{key.replace('_', '-')} names {name}, which no frame has: leave it out.")
    for index, atoms in enumerate(frames):
        try:
            usable[index] = _input_of(atoms, options)
        except ValueError as error:
            failed[index] = str(error)
    if not usable:
        raise ValueError(f"No frame of {options['file']} can be run. The first: {failed[0]}")
    return usable, failed


def _digest(frame: Frame, model: Model, solver: Solver) -> str:
    """It begins with a letter, so that no reader takes it for a number."""
    tolerances = solver.energy_tolerance, solver.density_tolerance
    record = (
        crystal_record(frame.crystal),
        model_record(model),
        frame.settings.keywords(),
        frame.room.grid,
        tolerances,
    )
    return "h" + hashlib.sha256(as_json(record).encode()).hexdigest()[:12]


def _labelled(atoms: ase.Atoms, state: State, info: dict[str, Any]) -> ase.Atoms:
    """With the results under ASE's names, in place of any that it had. The stress is that at a constant cutoff."""
    results = energy_results(state) | (magnetic_results(state) if state.model.spin else {})
    results["forces"] = np.asarray(forces(state)) * FORCE
    results["stress"] = (
        full_3x3_to_voigt_6_stress(np.asarray(stress(state, constant_cutoff=True))) * Hartree / Bohr**3
    )
    labelled = atoms.copy()
    labelled.info = {name: value for name, value in atoms.info.items() if name not in _OLD_RESULTS} | info
    labelled.arrays = {name: value for name, value in labelled.arrays.items() if name not in _OLD_RESULTS}
    labelled.calc = SinglePointCalculator(labelled, **results)
    return labelled


def _start(last: State | None, frame: Frame, model: Model) -> State | None:
    """A magnet starts afresh, so that its order does not depend on the frames before it."""
    return (
        last
        if last and last.crystal.symbols == frame.crystal.symbols and not depends_on_start(model)
        else None
    )


def frames(options: Options) -> None:
    if (
        options["primitive"]
        or options["order_orbitals"]
        or options["symmetry_tolerance_angstrom"] is not None
    ):
        raise ValueError(
            "--primitive, --symmetry-tolerance-angstrom and --order-orbitals are for one structure: leave them out."
        )
    place, jobs = _share(options["part"])
    if (path := options["output"]) is None:
        raise ValueError("The results need a file: add --output, as in --output results.xyz.")
    if path.exists() and options["file"].exists() and path.samefile(options["file"]):
        raise ValueError(f"--output names {path}, the file of the frames: give another.")
    output = SaveFile(path, options["resume"], options["overwrite"])
    output.require_writable()
    inputs, failed = _inputs(options)
    failed = {index: reason for index, reason in failed.items() if index % jobs == place}
    _, crystals, models = zip(*inputs.values())
    keywords = basis_keywords(options, *crystals)
    planned = dict(zip(inputs, plan_frames(crystals, models, keywords)))
    solver = solver_from(options, tuple(jax.devices()) if jax.device_count() > 1 else None)
    digests = {index: _digest(frame, inputs[index].model, solver) for index, frame in planned.items()}

    def say(line: str) -> None:
        echo(line, err=options["json"])

    with output.claimed():
        done, end = finished_frames(path) if output.is_continued else ({}, 0)
        if any(digests.get(index) != digest for index, digest in done.items()):
            raise ValueError(f"{path} is of other frames or options: use those, or another --output.")
        pending = [index for index in planned if index % jobs == place and index not in done]
        for index, reason in failed.items():
            say(f"frame {index} is skipped: {reason}")
        say(f"{len(pending)} frames to run, {len(done)} done; compiling for the first")
        last = None
        for index in pending:
            atoms, crystal, model = inputs[index]
            try:
                basis = jax.device_put(Basis(**planned[index].fields()))
                start = _start(last, planned[index], model)
                last = with_warnings(converged_state(crystal, model, basis, solver, start))
                result = _labelled(atoms, last, {INDEX_KEY: index, DIGEST_KEY: digests[index]})
            except (CalculationError, ValueError) as error:
                failed[index] = str(error)
                say(f"frame {index} is skipped: {error}")
                continue
            end = write_frame(path, result, end)
            done[index] = digests[index]
            energy = float(last.free_energy) * Hartree
            say(
                f"frame {index}  {crystal.formula}  {int(last.iterations)} steps  free energy {energy:.6f} eV"
            )

    radii = {name: x for frame in planned.values() for name, x in frame.settings.keywords()["rmt"].items()}
    k_max = next(iter(planned.values())).settings.k_max
    results = {"converged": not failed, "output": str(path), "frames": len(done), "rmt_bohr": radii}
    results |= {
        "k_max_per_bohr": k_max,
        "failed_frames": {str(index): failed[index] for index in sorted(failed)},
    }
    if failed:
        results["error"] = f"{len(failed)} of {len(done) + len(failed)} frames failed, and are not in {path}."
    finish(results, options)
