"""An estimate of the peak memory of a run on one device. The factors count XLA's live arrays."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jlapw.runtime.machine import Limit, cores, device_memory, host_memory

LARGE_MATCHING = 4e6  # coefficients at one k
FEWEST_IN_BLOCKS = 12  # atoms, from which `potential/wave_blocks.py` is the quicker way
_PROCESS_BYTES = 6e8  # JAX and the compiled programs
_USABLE_BY_LANES = 0.7  # of the memory, since the estimate may be that far off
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
    def is_large(self) -> bool:
        """Whether a CPU does better not to hold the matching coefficients of all atoms."""
        return self.atoms * self.rows * self.waves > LARGE_MATCHING

    def uses_matrices(self, serial: bool) -> bool:
        """Between the spheres, in place of transforms: those of `hamiltonian/hartley.py` if `serial`, or else FFTs.

        From timings on a CPU. It also bounds the matrices by size x bands.
        """
        if serial:
            return self.waves <= (1000 if self.real else 700)
        return self.waves <= (1500 + 40 * self.vectors if self.real else 1000 + 20 * self.vectors)

    @property
    def _number(self) -> int:
        return 8 if self.real and self.nspinor == 1 else 16

    @property
    def _inner_rows(self) -> float:
        """Of the preconditioner: a fifth of a small sphere's rows, and nearly half of a large one's."""
        return self.atoms * self.rows**2 / 560

    def task_bytes(self, dense: bool = False, serial: bool = False) -> float:
        """While one (spin, k) is solved. `dense` builds H and S in full, and `serial` is the way of a CPU."""
        rows = self.atoms * self.rows
        waves = self.waves
        vectors = self.vectors
        if serial and self.is_large and not dense:
            forms = 1.5 * self.species * self.rows * waves
            preconditioner = 0.75 * (self._inner_rows + 15 * self.atoms) * waves
            blocks = vectors * (self.nspinor * 8 * (waves + rows) + 24 * vectors)
            first_guess = 4 * (2 * vectors + self.nspinor * 20 * self.atoms) ** 2
            return self._number * max(forms + preconditioner + blocks + first_guess, self._exchange_numbers)
        matching = rows * waves
        preconditioner = 50 * self.atoms * (1.5 * waves + 100 * self.atoms)
        blocks = vectors * (self.nspinor * (12 * waves + 5 * rows) + 24 * vectors)
        full = self.nspinor**2 * (6 * waves**2 + 2 * matching)
        squares = full if dense else 2.5 * waves**2 * self.uses_matrices(serial)
        return self._number * max(matching + preconditioner + blocks + squares, self._exchange_numbers)

    def pair_solves(self, occupied: float) -> int:
        """In one update of exact exchange, with that many bands filled."""
        return round(self.tasks * self.qpoints * occupied * self.vectors)

    @property
    def _exchange_numbers(self) -> float:
        """For one source: the grids of its pairs, the compensation charges, and the moments of the targets.

        At another time, S and its factor are alive, for the filter of its null modes.
        """
        grids = 9 * 22 * self.waves * self.vectors
        charges = 3 * 26 * self.atoms * 8 * self.waves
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
        """The vectors and band matrices of all k, going in and coming out, and the preconditioner's inverses."""
        size = self.nspinor * (self.waves + 20 * self.atoms)
        return self._number * self.tasks * (self.vectors * 3 * (size + self.vectors) + self._inner_rows**2)

    @property
    def _field_bytes(self) -> float:
        field = self.atoms * self.harmonics * _RADIAL_POINTS + 2 * self.field_waves
        per_wave = 40 + self.harmonics * (2 + self.species) + 3 * self.atoms
        if self.atoms >= FEWEST_IN_BLOCKS:
            per_wave = 40 + 2 * self.harmonics
        per_component = _MIXER_FIELDS * field + 3 * self.atoms * self.rows**2
        return 8 * (self.field_waves * per_wave + self.spins * self.nspinor * per_component)

    def peak_bytes(
        self, batch: int = 1, devices: int = 1, dense: bool = False, serial: bool = False
    ) -> float:
        """With `batch` tasks at once on each of `devices`, or with each task spread over them if they are more.

        If `serial`, the batch is that of a CPU's lanes.
        """
        working = self.task_bytes(dense, serial) * (batch if devices <= self.tasks else batch / devices)
        return working + self._kept_bytes / devices + self._field_bytes + self._exchange_bytes


def lanes_for(dimensions: Dimensions, device: Any) -> int:
    """One for each core of a CPU that has a k-point and room; see `cycle/lanes.py`."""
    if device.platform != "cpu":
        return 1
    room = _USABLE_BY_LANES * host_memory().bytes - _PROCESS_BYTES
    lanes = min(cores(), dimensions.kpoints)
    while lanes > 1 and dimensions.peak_bytes(lanes, serial=True) > room:
        lanes -= 1
    return -(-dimensions.kpoints // -(-dimensions.kpoints // lanes))  # the fewest that are as quick


def whole_run_bytes(dimensions: Dimensions, device: Any) -> float:
    """The peak of a run with forces. On a CPU it is that of the whole process, with its lanes."""
    if device.platform != "cpu":
        return dimensions.peak_bytes()
    return _PROCESS_BYTES + dimensions.peak_bytes(lanes_for(dimensions, device), serial=True)


def memory_limit(devices: Sequence[Any]) -> Limit | None:
    """Of each device. The CPU devices of one process share its memory."""
    local = [device for device in devices if device.process_index == device.client.process_index()] or devices
    limit = device_memory(local[0])
    return limit._replace(bytes=limit.bytes / len(local)) if limit and local[0].platform == "cpu" else limit


def shortage(
    dimensions: Dimensions, devices: Sequence[Any], batch: int = 1, dense: bool = False
) -> str | None:
    """Why the job cannot fit, and the cure."""
    limit = memory_limit(devices)
    may_be_serial = devices[0].platform == "cpu" and len(devices) <= dimensions.tasks
    needed = dimensions.peak_bytes(batch, len(devices), dense, may_be_serial and batch == 1)
    if limit is None or needed <= limit.bytes:
        return None
    cure = (
        f'Lower Solver(batch=) from {batch}, or use "auto".'
        if dimensions.peak_bytes(1, len(devices), dense, may_be_serial) <= limit.bytes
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
