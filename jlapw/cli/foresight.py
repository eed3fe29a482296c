"""What the work after the ground state would refuse, and can be seen before it."""

import math
from collections.abc import Sequence

import jax

from jlapw.basis.memory import require_memory
from jlapw.basis.settings import checked_mesh
from jlapw.cli.job import Job
from jlapw.properties.bands.band_structure import electrons_in_bands
from jlapw.properties.bands.meshes import doubled_mesh
from jlapw.properties.bands.metal import require_whole_bands
from jlapw.properties.bands.states import solves_densely


def require_room_for_bands(job: Job, points: int = 1) -> None:
    basis = job.final_basis
    dimensions = basis.dimensions(job.model.spins)._replace(kpoints=points)
    require_memory(
        dimensions, jax.devices(), dense=solves_densely(basis, job.model, job.solver(one_run=True))
    )


def solvable_mesh(job: Job, mesh: Sequence[int] | None) -> tuple[int, ...]:
    """That of an option, or twice the state's."""
    mesh = checked_mesh(mesh or doubled_mesh(job.settings.kpts))
    rotations = jax.device_get(job.final_basis.group).k_rotations
    require_room_for_bands(job, math.ceil(math.prod(mesh) / len(rotations)))
    return mesh


def require_bands(job: Job, count: int, flag: str) -> None:
    if count > (most := job.final_basis.size // 2):
        raise ValueError(
            f"{flag} needs {count} bands, and this basis gives at most {most}: ask for fewer, or raise --rkmax."
        )


def require_empty_band(job: Job, count: int | None, flag: str, solved_in_pairs: bool = False) -> None:
    """`count` bands, from the lowest, must reach beyond the Fermi level."""
    if count is None:
        return
    require_bands(job, count, flag)
    nspinor = job.settings.nspinor
    filled = electrons_in_bands(job.crystal, job.model, job.settings) * nspinor / 2
    if count + solved_in_pairs * (count % nspinor) <= filled:
        raise ValueError(
            f"{flag} is {count}, which does not reach the Fermi level: give more than {filled:g}."
        )


def require_insulator(job: Job, what: str, cure: str = "") -> None:
    require_whole_bands(job.crystal, job.model, job.settings, what, cure)
