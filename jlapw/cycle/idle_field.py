"""The field B of a fixed total moment in the band energies, which it moves by -B for spin up and +B for spin down.

Where a spin has a gap, a whole range of fields gives the same moment. If zero is among them the field is *idle*: the
state is that of a run without the constraint, and is reported with that run's band energies and Fermi level.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlapw.density.occupations import PerBand, level_for
from jlapw.runtime.programs import Program
from jlapw.system.model import Smearing

# Bohr magnetons per hartree. An idle field induces less in rigid bands; a metal has ten or more for each atom.
_IDLE_SUSCEPTIBILITY = 0.5


@Program
def idle_part(
    smearing: Smearing,
    levels: PerBand,
    electrons: PerBand,
    weights: Float[Array, " k"],
    level: Float[Array, ""],
    shifts: Float[Array, " spin"],
) -> tuple[Float[Array, " spin"], Float[Array, ""]]:
    """The `shifts` of an idle field and the Fermi level without them; of any other field, zeros and `level`.

    `levels` include the shifts, and `electrons` are their occupations.
    """
    bare = levels - shifts[:, None, None]
    count = jnp.round(jax.lax.stop_gradient(jnp.einsum("skb,k->", electrons, weights)), 9)
    bare_level = level_for(smearing, bare, weights[:, None], count, batched=False, counts_vary=False)
    moved = electrons - smearing.occupation((bare - bare_level) / smearing.width)
    induced = jnp.einsum("s,skb,k->", np.array([1.0, -1.0]), moved, weights)
    is_idle = abs(induced) < _IDLE_SUSCEPTIBILITY * abs(shifts[1])
    return jnp.where(is_idle, shifts, 0), jnp.where(is_idle, bare_level, level)
