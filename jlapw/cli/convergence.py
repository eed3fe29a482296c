"""`jlapw converge`, with its results in the units of the commands."""

import warnings

import numpy as np

from jlapw.cli.job import Job
from jlapw.cli.options import Options
from jlapw.cli.results import Results
from jlapw.properties.convergence import QUANTITIES, Series
from jlapw.workflows import convergence


def _table(series: Series, scale: float) -> Results:
    values = (value * scale if value.ndim else float(value) * scale for value in series.values)
    return {" ".join(f"{x:g}" for x in np.ravel(each)): value for each, value in zip(series.settings, values)}


def converge(options: Options) -> None:
    job = Job(options)
    unit, scale, default = QUANTITIES[options["quantity"]]
    tolerance = options["tolerance"] or default
    with job.working("compiling, then iterating with each mesh and cutoff"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Up to .* has not settled")  # it is the error below
        result = convergence.converge(
            job.crystal,
            job.model,
            options["quantity"],
            tolerance / abs(scale),
            max_steps=options["max_steps"],
            announce=job.say,
            **job.series(),
            **job.keywords,
        )
    job.draw(result)
    results: Results = {"formula": job.crystal.formula, "converged": result.converged}
    results |= {"quantity": result.quantity, "unit": unit, "tolerance": tolerance}
    results |= {"by_kpts": _table(result.meshes, scale), "by_rkmax": _table(result.cutoffs, scale)}
    if (keywords := result.keywords) is None:
        results["error"] = convergence.shortfall(result)
    else:
        flags = (
            f"--kpts {' '.join(map(str, keywords['kpts']))} --rkmax {keywords['rkmax']:g} "
            f"--lmax-apw {keywords['lmax_apw']} --lmax-lapw {keywords['lmax_lapw']} "
            f"--gmax-per-bohr {keywords['gmax_potential']:g}"
        )
        value = results["by_rkmax"][f"{result.rkmax:g}"]
        results |= {"kpts": result.kpts, "rkmax": result.rkmax, "value": value, "flags": flags}
    job.finish(results)
