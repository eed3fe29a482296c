"""The numerical settings. They change the cost of a run, and its result only within the tolerances."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from jlapw.bloch.solve import EigenOptions
from jlapw.eigen.davidson import Davidson
from jlapw.eigen.interface import Eigensolver
from jlapw.runtime.arguments import as_array, require_count, require_positive
from jlapw.runtime.modules import Module


class Anderson(Module):
    """Mixes the last `history` densities. `screening` turns the Kerker-type preconditioner on."""

    damping: Float[Array, ""] = eqx.field(default=0.7, converter=as_array)
    history: int = eqx.field(static=True, default=12)
    screening: bool = eqx.field(static=True, default=True)

    def __check_init__(self) -> None:
        require_positive(damping=self.damping)
        require_count("history", self.history)


def _as_devices(devices: Sequence[Any] | None) -> tuple[Any, ...] | None:
    chosen = () if devices is None else tuple(np.ravel(np.array(devices, object)))
    if not all(hasattr(device, "device_kind") for device in chosen) or len(set(chosen)) < len(chosen):
        raise ValueError(f"devices is {devices!r}: give distinct devices, such as jax.devices()[:2].")
    return chosen or None


class Solver(Module):
    """A run has converged when the energy moves by less than `energy_tolerance` (hartree) in a step, and
    the density's residual is below `density_tolerance` (the root of its Coulomb-like norm per atom).

    spherical_steps: leave the non-spherical potential out of H for this many steps.
    interstitial_density: "matrix" (in blocks of `block_size` plane waves), "fft", or "auto" by size.
    mixed_precision: use single precision wherever a later step or a residual in double precision corrects it.
    devices: run on these, for example `jax.devices()`. Several share the work by spin and k, or, where there are
        more devices than those, by the plane waves of each k.
    batch: how many (spin, k) run at once on a device: a number, "all", or "auto" by platform and memory.
    response_tolerance: of the linear solves behind derivatives, relative.
    """

    eigensolver: Eigensolver = eqx.field(default_factory=Davidson)
    mixer: Anderson = eqx.field(default_factory=Anderson)
    max_iterations: Int[Array, ""] = eqx.field(default=100, converter=lambda n: as_array(n, np.int32))
    energy_tolerance: Float[Array, ""] = eqx.field(default=1e-6, converter=as_array)
    density_tolerance: Float[Array, ""] = eqx.field(default=1e-5, converter=as_array)
    response_tolerance: Float[Array, ""] = eqx.field(default=1e-5, converter=as_array)
    spherical_steps: int = eqx.field(static=True, default=0)
    interstitial_density: str = eqx.field(static=True, default="auto")
    block_size: int = eqx.field(static=True, default=384)
    mixed_precision: bool = eqx.field(static=True, default=True)
    devices: tuple[Any, ...] | None = eqx.field(static=True, default=None, converter=_as_devices)
    batch: int | str = eqx.field(static=True, default="auto")

    def __check_init__(self) -> None:
        if not isinstance(self.eigensolver, Eigensolver):
            raise ValueError(f"eigensolver is {self.eigensolver!r}: use Davidson(), Lanczos() or Dense().")
        if not isinstance(self.mixer, Anderson):
            raise ValueError(f"mixer is {self.mixer!r}: use Anderson().")
        if self.interstitial_density not in ("auto", "matrix", "fft"):
            raise ValueError(
                f'Unknown interstitial_density {self.interstitial_density!r}: use "auto", "matrix" or "fft".'
            )
        names = "max_iterations", "energy_tolerance", "density_tolerance", "response_tolerance"
        require_positive(**{name: getattr(self, name) for name in names})
        if self.batch not in ("auto", "all") and (type(self.batch) is not int or self.batch < 1):
            raise ValueError(f'batch is {self.batch!r}: give "auto", "all" or a whole number, at least 1.')
        require_count("block_size", self.block_size)
        require_count("spherical_steps", self.spherical_steps, least=0)


class Criteria(NamedTuple):
    """The options by which a step is mixed and judged. Runs that differ only in others share that program."""

    mixer: Anderson
    spherical_steps: int
    energy_tolerance: Any
    density_tolerance: Any


def eigen_options(solver: Solver) -> EigenOptions:
    return EigenOptions(solver.eigensolver, solver.mixed_precision)
