"""The command `anisotropy`."""

import numpy as np
from ase.units import Hartree

import jlapw
from jlapw.cli.job import Job
from jlapw.cli.options import Options, vectors
from jlapw.runtime.modules import changed
from jlapw.terms.catalogue import require

_ANISOTROPY_TOLERANCE = 1e-8  # hartree: cubic metals differ by less than 1e-6


def anisotropy(options: Options) -> None:
    axes = np.array(vectors(options["axes"], "--axes"))
    if len(axes) < 2 or not axes.any(axis=1).all():
        raise ValueError("--axes needs two or more vectors that are not zero, as in --axes '0 0 1; 1 0 0'.")
    if options["axis"] is not None:
        raise ValueError("This command turns the magnetisation itself: give --axes in place of --axis.")
    if options["relativity"] not in (None, "spin-orbit"):
        raise ValueError("The anisotropy comes from spin-orbit coupling: leave --relativity out.")
    tolerance = options["energy_tolerance_ev"] or _ANISOTROPY_TOLERANCE * Hartree
    job = Job(options | {"relativity": "spin-orbit", "energy_tolerance_ev": tolerance})
    require(job.model, "energy")
    if job.spinors != "axial" or not any(job.crystal.moments):
        raise ValueError(
            "The anisotropy needs collinear moments: give signed numbers, as in --moments '3 0.3'."
        )
    if not options["self_consistent"]:
        require(job.model, "force theorem", cure="add --self-consistent")
    method = "self-consistent" if options["self_consistent"] else "force-theorem"
    with job.working("compiling, then turning the magnetisation"):
        model = changed(job.model, axis=None)
        keywords = job.series() | job.keywords
        energies = jlapw.magnetic_anisotropy(job.crystal, model, axes.tolist(), method=method, **keywords)
    results = {
        "formula": job.crystal.formula,
        "converged": True,
        "method": method,
        "axes": axes,
        "anisotropy_energies_mev": np.asarray(energies) * Hartree * 1e3,
        "easy_axis": axes[np.argmin(energies)],
    }
    job.finish(results)
