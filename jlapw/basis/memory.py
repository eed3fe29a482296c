"""An estimate of the peak memory of a run on one device. The factors count XLA's live arrays."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jlapw.numerics.machine import Limit, device_memory

_RADIAL_POINTS = 110
_EXCHANGE_ROWS = 300  # of a sphere, true and smooth
_MIXER_FIELDS = 60  # the history, twice, and the fields of a step


class Dimensions(NamedTuple):
    atoms: int
    species: int
    spins: int
    kpoints: int
    waves: int  # at one k
    vectors: int
    rows: int  # in one sphere
    field_waves: int
    harmonics: int  # of the density
    real: bool
    nspinor: int = 1  # components of a wave function
    qpoints: int = 0  # of exact exchange
    cosets: int = 1  # of its mesh within the k-mesh

    @property
    def spinor(self) -> int:
        """The released name of `nspinor`."""
        return self.nspinor

    @property
    def tasks(self) -> int:
        return self.kpoints * (self.spins if self.nspinor == 1 else 1)

    @property
    def uses_matrices(self) -> bool:
        """Between the spheres, in place of FFTs. From timings on a CPU; it also bounds them by size x bands."""
        return self.waves <= (1500 + 40 * self.vectors if self.real else 1000 + 20 * self.vectors)

    @property
    def _number(self) -> int:
        return 8 if self.real and self.nspinor == 1 else 16

    def task_bytes(self, dense: bool = False) -> float:
        """While one (spin, k) is solved. `dense` builds H and S in full."""
        rows, waves, vectors = self.atoms * self.rows, self.waves, self.vectors
        matching, preconditioner = rows * waves, 50 * self.atoms * (1.5 * waves + 100 * self.atoms)
        blocks = vectors * (self.nspinor * (12 * waves + 5 * rows) + 24 * vectors)
        full = self.nspinor**2 * (6 * waves**2 + 2 * matching)
        squares = full if dense else 2.5 * waves**2 * self.uses_matrices
        return self._number * max(matching + preconditioner + blocks + squares, self._exchange_numbers)

    def pair_solves(self, occupied: float) -> int:
        """In one update of exact exchange, with that many bands filled."""
        return round(self.tasks * self.qpoints * occupied * self.vectors)

    @property
    def _exchange_numbers(self) -> float:
        """For one source: the grids of its pairs, the compensation charges, and the moments of the targets.

        At another time, S and its factor are alive, for the filter of its null modes.
        """
        grids, charges = 9 * 22 * self.waves * self.vectors, 3 * 26 * self.atoms * 8 * self.waves
        moments = 26 * self.atoms * self.vectors * (4 * _EXCHANGE_ROWS + 4 * self.vectors)
        pairs = grids + charges + moments + self.atoms * _EXCHANGE_ROWS * self.waves
        overlap = 3 * self.waves**2 + 2 * self.atoms * self.rows * self.waves
        return max(pairs, overlap) * bool(self.qpoints)

    @property
    def _exchange_bytes(self) -> float:
        """The sources in the spheres, the operator, and the work space of one sphere."""
        sources = self.cosets * (self.qpoints * self.vectors + _EXCHANGE_ROWS) + 3 * _EXCHANGE_ROWS
        kept = 3 * 16 * self.spins * self.atoms * _EXCHANGE_ROWS * sources + 2 * self._kept_bytes
        return (kept + 3e8 + 8e7 * self.cosets) * bool(self.qpoints)

    @property
    def _kept_bytes(self) -> float:
        """The vectors and band matrices of all k, going in and coming out."""
        size = self.nspinor * (self.waves + 20 * self.atoms)
        return self._number * self.tasks * self.vectors * 3 * (size + self.vectors)

    @property
    def _field_bytes(self) -> float:
        field = self.atoms * self.harmonics * _RADIAL_POINTS + 2 * self.field_waves
        tables = self.field_waves * (40 + self.harmonics * (2 + self.species) + 3 * self.atoms)
        per_component = _MIXER_FIELDS * field + 3 * self.atoms * self.rows**2
        return 8 * (tables + self.spins * self.nspinor * per_component)

    def peak_bytes(self, batch: int = 1, devices: int = 1, dense: bool = False) -> float:
        """With `batch` tasks at once on each of `devices`, or with each task spread over them if they are more."""
        working = self.task_bytes(dense) * (batch if devices <= self.tasks else batch / devices)
        return working + self._kept_bytes / devices + self._field_bytes + self._exchange_bytes


def memory_limit(devices: Sequence[Any]) -> Limit | None:
    """Of each device. The CPU devices of one process share its memory."""
    local = [device for device in devices if device.process_index == device.client.process_index()] or devices
    limit = device_memory(local[0])
    return limit._replace(bytes=limit.bytes / len(local)) if limit and local[0].platform == "cpu" else limit


def shortage(
    dimensions: Dimensions, devices: Sequence[Any], batch: int = 1, dense: bool = False
) -> str | None:
    """Why the job cannot fit, and the cure."""
    limit, needed = memory_limit(devices), dimensions.peak_bytes(batch, len(devices), dense)
    if limit is None or needed <= limit.bytes:
        return None
    cure = (
        f'Lower Solver(batch=) from {batch}, or use "auto".'
        if dimensions.peak_bytes(1, len(devices), dense) <= limit.bytes
        else f"Lower rkmax (now {dimensions.waves} plane waves, growing as its cube), the k-points "
        f"(now {dimensions.kpoints} irreducible) or the vacuum, or give Solver(devices=) more devices."
    )
    return (
        f"This job needs about {needed / 1e9:.1f} GB of memory{' on each device' * (len(devices) > 1)}, and "
        f"{limit.bytes / 1e9:.1f} GB are {limit.source}. {cure} Set JLAPW_MEMORY_GB to override the limit."
    )


def require_memory(
    dimensions: Dimensions, devices: Sequence[Any], batch: int = 1, dense: bool = False
) -> None:
    if message := shortage(dimensions, devices, batch, dense):
        raise ValueError(message)
