"""`jlapw dielectric`: the response of an insulator to a static electric field."""

import numpy as np

import jlapw
from jlapw.cli.foresight import require_insulator
from jlapw.cli.job import Job
from jlapw.cli.options import Options
from jlapw.cli.results import state_results
from jlapw.potential.abilities import Ability
from jlapw.terms.catalogue import require


def dielectric(options: Options) -> None:
    job = Job(options)
    require(job.model, Ability.ENERGY)  # Born charges are changes of forces
    require(job.model, Ability.LOCAL_POTENTIAL, "Born charges and the dielectric tensor")
    require_insulator(job, "Born charges or dielectric tensor", "Use `jlapw optics`, which has a Drude term.")
    state = job.ground_state().check()
    with job.working("solving for the response to a field"):
        charges = np.asarray(jlapw.born_charges(state, progress=job.say))
        tensor = np.asarray(jlapw.dielectric_tensor(state, progress=job.say))
    results = {"dielectric_tensor": tensor, "born_charges": charges, "born_charge_sum": charges.sum(axis=0)}
    job.finish(state_results(state) | results)
