"""Loops over (spin, k), one task at a time on each device, so that memory is that of one task."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PyTree

Devices = Sequence[Any] | None
Task = Callable[[Int[Array, ""], Int[Array, ""], PyTree], PyTree]
_SPLIT = PartitionSpec("tasks")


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


def map_tasks(task: Task, data: PyTree, devices: Devices) -> PyTree:
    """task(spin, k, data[spin, k]) for all, stacked as [spin, k]."""
    spins, kpoints, rows = _flatten(data, devices)

    def local(rows: PyTree) -> PyTree:
        return jax.lax.map(lambda row: task(row[0], row[1], row[3]), rows)

    if devices:
        local = jax.shard_map(local, mesh=_mesh(devices), in_specs=_SPLIT, out_specs=_SPLIT, check_vma=False)
    return jax.tree.map(lambda x: x[: spins * kpoints].reshape(spins, kpoints, *x.shape[1:]), local(rows))


def sum_tasks(task: Task, data: PyTree, zero: PyTree, devices: Devices) -> PyTree:
    """The sum of task(spin, k, data[spin, k]) over k, as [spin]. `zero` has the shape of one result."""
    spins, _, rows = _flatten(data, devices)

    def add(total: PyTree, row: PyTree) -> tuple[PyTree, None]:
        spin, k, is_real, item = row
        weight = is_real * (jnp.arange(spins) == spin)
        return jax.tree.map(lambda t, x: t + jnp.tensordot(weight, x, 0), total, task(spin, k, item)), None

    def local(rows: PyTree) -> PyTree:
        total, _ = jax.lax.scan(add, jax.tree.map(lambda x: jnp.stack([x] * spins), zero), rows)
        return jax.lax.psum(total, "tasks") if devices else total

    if devices:
        return jax.shard_map(
            local, mesh=_mesh(devices), in_specs=_SPLIT, out_specs=PartitionSpec(), check_vma=False
        )(rows)
    return local(rows)


def on_every_device(tree: PyTree, devices: Devices) -> PyTree:
    """Replicates small results, so that each host can read them."""
    return (
        jax.lax.with_sharding_constraint(tree, NamedSharding(_mesh(devices), PartitionSpec()))
        if devices
        else tree
    )


def map_leading(function: Callable[..., PyTree], axes: int, *arrays: PyTree) -> PyTree:
    """A sequential map over the first `axes` axes. Batched LAPACK calls can hang on several CPU devices."""
    shape = jax.tree.leaves(arrays)[0].shape[:axes]
    rows = jax.tree.map(lambda x: x.reshape(int(np.prod(shape)), *x.shape[axes:]), arrays)
    return jax.tree.map(
        lambda x: x.reshape(*shape, *x.shape[1:]), jax.lax.map(lambda row: function(*row), rows)
    )
