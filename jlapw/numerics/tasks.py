"""Loops over (spin, k), one task at a time on each device, so that memory is that of one task."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PyTree

Devices = Sequence[Any] | None
Task = Callable[[PyTree, Int[Array, ""], Int[Array, ""], PyTree], PyTree]
_SPLIT, _WHOLE = PartitionSpec("tasks"), PartitionSpec()


def _mesh(devices: Sequence[Any]) -> Mesh:
    return Mesh(np.array(devices), ("tasks",))


def _flatten(data: PyTree, devices: Devices) -> tuple[int, int, PyTree]:
    """Rows (spin, k, is real, data), padded with copies so that the devices share them evenly."""
    spins, kpoints = jax.tree.leaves(data)[0].shape[:2]
    count = spins * kpoints
    padding = -count % len(devices or [None])
    task = np.minimum(np.arange(count + padding), count - 1)
    rows = jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), data)
    if padding:
        rows = jax.tree.map(lambda x: jnp.concatenate([x, *[x[-1:]] * padding]), rows)
    return spins, kpoints, (task // kpoints, task % kpoints, 1.0 * (np.arange(len(task)) < count), rows)


def _spread(
    local: Callable[[PyTree, PyTree], PyTree], devices: Devices, result: PartitionSpec
) -> Callable[..., PyTree]:
    if not devices:
        return local
    return jax.shard_map(
        local, mesh=_mesh(devices), in_specs=(_WHOLE, _SPLIT), out_specs=result, check_vma=False
    )


def map_tasks(task: Task, shared: PyTree, data: PyTree, devices: Devices) -> PyTree:
    """task(shared, spin, k, data[spin, k]) for all, stacked as [spin, k].

    What a task differentiates must come through `shared` or `data`: shard_map cannot transpose a closure.
    """
    spins, kpoints, rows = _flatten(data, devices)

    def local(shared: PyTree, rows: PyTree) -> PyTree:
        return jax.lax.map(lambda row: task(shared, row[0], row[1], row[3]), rows)

    results = _spread(local, devices, _SPLIT)(shared, rows)
    return jax.tree.map(lambda x: x[: spins * kpoints].reshape(spins, kpoints, *x.shape[1:]), results)


def sum_tasks(task: Task, shared: PyTree, data: PyTree, zero: PyTree, devices: Devices) -> PyTree:
    """As `map_tasks`, but summed over k. `zero` has the shape of one result."""
    spins, _, rows = _flatten(data, devices)

    def local(shared: PyTree, rows: PyTree) -> PyTree:
        def add(total: PyTree, row: PyTree) -> tuple[PyTree, None]:
            spin, k, is_real, item = row
            weight = is_real * (jnp.arange(spins) == spin)
            return jax.tree.map(
                lambda t, x: t + jnp.tensordot(weight, x, 0), total, task(shared, spin, k, item)
            ), None

        total, _ = jax.lax.scan(
            add, jax.tree.map(lambda x: jnp.zeros((spins, *x.shape), x.dtype), zero), rows
        )
        return jax.lax.psum(total, "tasks") if devices else total

    return _spread(local, devices, _WHOLE)(shared, rows)


def on_every_device(tree: PyTree, devices: Devices) -> PyTree:
    """Replicates small results, so that each host can read them."""
    return jax.lax.with_sharding_constraint(tree, NamedSharding(_mesh(devices), _WHOLE)) if devices else tree


def map_leading(function: Callable[..., PyTree], axes: int, *arrays: PyTree) -> PyTree:
    """A sequential map over the first `axes` axes. Batched LAPACK calls can hang on several CPU devices."""
    shape = jax.tree.leaves(arrays)[0].shape[:axes]
    rows = jax.tree.map(lambda x: x.reshape(int(np.prod(shape)), *x.shape[axes:]), arrays)
    return jax.tree.map(
        lambda x: x.reshape(*shape, *x.shape[1:]), jax.lax.map(lambda row: function(*row), rows)
    )
