"""How loops over k-points, atoms and bands run: one by one, in batches, or over several devices.

A CPU is fastest with one item at a time, which stays in its cache. A GPU needs many items in each launch.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Int, PyTree

from jlapw.numerics.products import weighted_sum

# (shared, spin, k, data[spin, k]) -> result. What it differentiates must come through `shared` or `data`,
# because shard_map cannot transpose a closure.
Task = Callable[[PyTree, Any, Int[Array, ""], PyTree], PyTree]
Local = Callable[[PyTree, PyTree], PyTree]  # (shared, jobs) -> the results of one device
_SPLIT = PartitionSpec("devices")
_WHOLE = PartitionSpec()


def _even_chunks(count: int, most: int) -> tuple[int, int]:
    """The number of chunks and their length, with the least padding."""
    chunks = -(-count // max(most, 1))
    return chunks, -(-count // chunks)


def _padded(x: Array, length: int, axis: int = 0) -> Array:
    """With copies of the last item, which are as harmless as it is."""
    missing = length - x.shape[axis]
    if not missing:
        return x
    last = jax.lax.slice_in_dim(x, x.shape[axis] - 1, None, axis=axis)
    return jnp.concatenate([x, jnp.repeat(last, missing, axis)], axis)


def _over_chunk(function: Callable[[PyTree], PyTree], chunk: PyTree) -> PyTree:
    """vmap, without its cost in tracing where the chunk holds one item."""
    if len(jax.tree.leaves(chunk)[0]) > 1:
        return jax.vmap(function)(chunk)
    return jax.tree.map(lambda y: y[None], function(jax.tree.map(lambda x: x[0], chunk)))


def _weighted_sum(weights: Array, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: weighted_sum(weights, x), tree)


def _chunked(items: PyTree, chunks: int, length: int) -> PyTree:
    return jax.tree.map(lambda x: _padded(x, chunks * length).reshape(chunks, length, *x.shape[1:]), items)


def _over_chunks(body: Callable[[PyTree, PyTree], Any], carry: PyTree, rows: PyTree) -> tuple[PyTree, PyTree]:
    """lax.scan, with no loop for one chunk."""
    if len(jax.tree.leaves(rows)[0]) > 1:
        return jax.lax.scan(body, carry, rows)
    carry, results = body(carry, jax.tree.map(lambda x: x[0], rows))
    return carry, jax.tree.map(lambda y: y[None], results)


def _in_turn(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    return _over_chunks(lambda _, row: (None, function(row)), None, rows)[1]


class _Job(NamedTuple):
    """A run of k-points of one spin, which therefore share its matrices."""

    spin: Int[Any, ""]
    k: Int[Any, " k"]
    is_real: Bool[Any, " k"]  # False on the padding
    data: PyTree

    def results(self, task: Task, shared: PyTree, spins: int) -> PyTree:
        return _over_chunk(lambda x: task(shared, self.spin if spins > 1 else 0, *x), (self.k, self.data))


@dataclasses.dataclass(frozen=True)
class Schedule:
    """The default runs everything one by one, on one device. No choice here changes a result."""

    tasks: int = 1  # (spin, k) at once on a device
    scratch: float = 0  # bytes that the batch of an inner loop may take on a device; 0 for one by one
    devices: tuple[Any, ...] | None = None
    splits_kpoints: bool = False  # the devices share each k-point; otherwise each has k-points of its own

    @property
    def batched(self) -> bool:
        """Whether loops run in batches, as on a GPU, where launching a kernel costs more than its arithmetic."""
        return self.scratch > 0

    @property
    def is_serial(self) -> bool:
        """Whether one device takes the items of an inner loop one by one."""
        return not self.batched and not self.splits_kpoints

    def within_task(self) -> "Schedule":
        """For the loops inside a task, whose batch shares the scratch memory."""
        devices = self.devices if self.splits_kpoints else None
        return Schedule(1, self.scratch / self.tasks, devices, self.splits_kpoints)

    def _placed(self, tree: PyTree, spec: PartitionSpec) -> PyTree:
        return jax.lax.with_sharding_constraint(tree, NamedSharding(self._mesh, spec))

    @property
    def _mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("devices",))

    def split(self, tree: PyTree, axis: int = 0) -> PyTree:
        """Shares one axis out over the devices of a shared k-point. The compiler adds the communication."""
        return self._placed(tree, PartitionSpec(*[None] * axis, "devices")) if self.splits_kpoints else tree

    def whole(self, tree: PyTree) -> PyTree:
        """Replicates small results, so that each host can read them."""
        return self._placed(tree, _WHOLE) if self.devices else tree

    @property
    def _sharing(self) -> int:
        """How many devices share one k-point."""
        return len(self.devices or [None]) if self.splits_kpoints else 1

    def _chunks(self, items: PyTree, most: int) -> tuple[int, PyTree]:
        """Their number, and the items in chunks that the devices of a shared k-point share evenly."""
        count = len(jax.tree.leaves(items)[0])
        devices = self._sharing
        chunks, length = _even_chunks(-(-count // devices), most)
        return count, self.split(_chunked(items, chunks, length * devices), 1)

    def _map(self, function: Callable[[PyTree], PyTree], items: PyTree, most: int) -> PyTree:
        if most <= 1 and not self.splits_kpoints:
            return _in_turn(function, items)
        count, rows = self._chunks(items, most)
        results = _in_turn(lambda chunk: self.split(_over_chunk(function, chunk)), rows)
        results = self.whole(results) if self.splits_kpoints else results
        return jax.tree.map(lambda y: y.reshape(y.shape[0] * y.shape[1], *y.shape[2:])[:count], results)

    def _sum(self, function: Callable[[PyTree], PyTree], items: PyTree, zero: PyTree, most: int) -> PyTree:
        count, rows = self._chunks(items, most)
        shape = jax.tree.leaves(rows)[0].shape[:2]

        def add(total: PyTree, chunk: tuple[Array, PyTree]) -> tuple[PyTree, None]:
            results = _weighted_sum(chunk[0], self.split(_over_chunk(function, chunk[1])))
            return jax.tree.map(jnp.add, total, results), None

        return _over_chunks(add, zero, (np.arange(np.prod(shape)).reshape(shape) < count, rows))[0]

    def map(self, function: Callable[[PyTree], PyTree], items: PyTree, item_bytes: float) -> PyTree:
        """`function` of each item along the first axis. It needs `item_bytes` of temporary memory for one."""
        return self._map(function, items, int(self.scratch // item_bytes))

    def sum(
        self, function: Callable[[PyTree], PyTree], items: PyTree, zero: PyTree, item_bytes: float
    ) -> PyTree:
        """As `map`, but summed. `zero` has the shape of one result."""
        return self._sum(function, items, zero, int(self.scratch // item_bytes))

    def each(self, function: Callable[[PyTree], PyTree], items: PyTree) -> PyTree:
        """`map` for a few small items inside another loop."""
        return ONE_BY_ONE._map(function, items, len(jax.tree.leaves(items)[0]) if self.batched else 1)

    def map_spheres(self, function: Callable[..., PyTree], *arrays: PyTree, item_bytes: float) -> PyTree:
        """`map` over the first two axes, spin and atom."""
        shape = jax.tree.leaves(arrays)[0].shape[:2]
        rows = jax.tree.map(lambda x: x.reshape(shape[0] * shape[1], *x.shape[2:]), arrays)
        results = self.map(lambda row: function(*row), rows, item_bytes)
        return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), results)

    @property
    def _groups(self) -> int:
        """How many devices have k-points of their own."""
        return len(self.devices or [None]) // self._sharing

    def _jobs(self, data: PyTree) -> tuple[int, int, _Job]:
        """The numbers of spins and of k-points, and the jobs, stacked."""
        spins, kpoints = jax.tree.leaves(data)[0].shape[:2]
        runs, length = _even_chunks(kpoints, min(self.tasks, -(-spins * kpoints // self._groups)))
        count = -(-spins * runs // self._groups) * self._groups
        job = np.minimum(np.arange(count), spins * runs - 1)
        k = (job % runs * length)[:, None] + np.arange(length)
        is_real = (k < kpoints) & (np.arange(count) < spins * runs)[:, None]

        def in_runs(x: Array) -> Array:
            return _padded(_padded(x, runs * length, 1).reshape(spins * runs, length, *x.shape[2:]), count)

        jobs = _Job(job // runs, np.minimum(k, kpoints - 1), is_real, jax.tree.map(in_runs, data))
        return spins, kpoints, jax.tree.map(jnp.asarray, jobs)

    def _on_devices(self, local: Local, result: PartitionSpec) -> Local:
        if self._groups == 1:
            return local
        inputs = _WHOLE, _SPLIT
        return jax.shard_map(local, mesh=self._mesh, in_specs=inputs, out_specs=result, check_vma=False)

    def map_tasks(self, task: Task, shared: PyTree, data: PyTree) -> PyTree:
        """The results of all tasks, stacked as [spin, k]."""
        spins, kpoints, jobs = self._jobs(data)
        length = jobs.k.shape[1]
        padded = -(-kpoints // length) * length

        def local(shared: PyTree, jobs: _Job) -> PyTree:
            most = self.tasks // min(length, kpoints)
            return ONE_BY_ONE._map(lambda job: job.results(task, shared, spins), jobs, most)

        def by_spin_and_k(x: Array) -> Array:
            return x[: spins * padded // length].reshape(spins, padded, *x.shape[2:])[:, :kpoints]

        return jax.tree.map(by_spin_and_k, self._on_devices(local, _SPLIT)(shared, jobs))

    def sum_tasks(self, task: Task, shared: PyTree, data: PyTree, zero: PyTree) -> PyTree:
        """As `map_tasks`, but summed over k. `zero` has the shape of one result."""
        spins, _, jobs = self._jobs(data)

        def local(shared: PyTree, jobs: _Job) -> PyTree:
            def run(job: _Job) -> PyTree:
                summed = _weighted_sum(job.is_real, job.results(task, shared, spins))
                channel = jnp.arange(spins) == job.spin
                return jax.tree.map(lambda x: channel.reshape(-1, *[1] * x.ndim) * x, summed)

            zeros = jax.tree.map(lambda x: jnp.zeros((spins, *x.shape), x.dtype), zero)
            total = ONE_BY_ONE._sum(run, jobs, zeros, self.tasks // jobs.k.shape[1])
            return jax.lax.psum(total, "devices") if self._groups > 1 else total

        return self._on_devices(local, _WHOLE)(shared, jobs)


ONE_BY_ONE = Schedule()
