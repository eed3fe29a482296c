"""The commands for second derivatives at the zone's centre: `elastic`, `piezoelectric` and `gamma-phonons`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from ase.units import Bohr, _e

import jlapw
from jlapw.cli.job import Job
from jlapw.cli.options import Options
from jlapw.cli.results import FORCE, PRESSURE, Results
from jlapw.properties.lattice.phonon_spectrum import TERAHERTZ
from jlapw.terms.catalogue import require

_POLARISATION = _e / (Bohr * 1e-10) ** 2  # C/m^2


def _solved(job: Job, workflow: Callable[..., Any]) -> Any:
    require(job.model, "energy")
    with job.working("compiling, then solving for each move"):
        return workflow(job.crystal, job.model, job.basis(), announce=job.say, **job.series())


def _finish(job: Job, results: Results, tables: Results | None = None) -> None:
    job.finish(
        {"formula": job.crystal.formula, "converged": True, "kpts": job.settings.kpts} | results, tables
    )


def elastic(options: Options) -> None:
    job = Job(options)
    relaxed, clamped = (each * PRESSURE for each in _solved(job, jlapw.elastic_constants))
    bulk_modulus = float(1 / np.linalg.pinv(relaxed)[:3, :3].sum())  # under a uniform pressure
    _finish(job, {"elastic_constants_gpa": relaxed, "clamped_gpa": clamped, "bulk_modulus_gpa": bulk_modulus})


def piezoelectric(options: Options) -> None:
    job = Job(options)
    relaxed, clamped = (each * _POLARISATION for each in _solved(job, jlapw.piezoelectric_tensor))
    _finish(job, {"piezoelectric_tensor_c_per_m2": relaxed, "clamped_c_per_m2": clamped})


def gamma_phonons(options: Options) -> None:
    job = Job(options)
    frequencies, modes, constants = _solved(job, jlapw.phonons)
    tables = {"modes": modes, "force_constants_ev_per_angstrom2": constants * FORCE / Bohr}
    _finish(job, {"frequencies_thz": frequencies / TERAHERTZ}, tables)
