"""Shares the k-points of a stage out over the cores of one CPU device.

One k-point cannot keep two cores busy. So outside jit each core gets a *lane*: a thread that calls the stage's
program on its own k-points. It needs no further JAX device, and changes nothing in the user's program.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Int, PyTree

from jlapw.basis.memory import lanes_for
from jlapw.potential.geometry import Geometry, with_basis
from jlapw.runtime.jax_internals import with_these_settings
from jlapw.runtime.machine import default_device
from jlapw.runtime.modules import replaced
from jlapw.runtime.programs import is_shapes, on_host

Stage = Callable[[Geometry, PyTree], PyTree]  # of data [spin, k, ...]


def lane_count(geometry: Geometry, spins: int) -> int:
    """1 under jit, on a GPU, and where the user has chosen devices or batches."""
    if geometry.schedule.devices or geometry.schedule.batched:
        return 1
    return lanes_for(geometry.basis.dimensions(spins), default_device())


def _points(geometry: Geometry, lanes: int) -> Int[np.ndarray, "lane k"]:
    """The k-points of each lane, assigned in turn, those of the coarse mesh first. -1 is padding."""
    coarse = geometry.basis.coarse
    order = np.arange(geometry.basis.kpoints.weights.shape[0])
    if coarse is not None and not isinstance(coarse.weights, jax.ShapeDtypeStruct):
        order = np.argsort(np.asarray(coarse.weights) == 0, kind="stable")
    return np.pad(order, (0, -len(order) % lanes), constant_values=-1).reshape(-1, lanes).T


def _aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array that starts at a multiple of 64 bytes. JAX takes such a one as it is, and copies any other."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def _taken(x: Any, points: Int[np.ndarray, " k"], axis: int) -> Any:
    shape = (*x.shape[:axis], len(points), *x.shape[axis + 1 :])
    if isinstance(x, jax.ShapeDtypeStruct):
        return jax.ShapeDtypeStruct(shape, x.dtype)
    taken = np.take(np.asarray(x), points, axis, _aligned(shape, x.dtype), mode="wrap")
    if axis:  # data that are zero ask for no work
        taken[:, points < 0] = 0
    return taken


def _in_lanes(stage: Stage, geometry: Geometry, data: PyTree) -> tuple[list[PyTree], Any]:
    """The result of each lane, and their points; or one result and None."""
    lanes = lane_count(geometry, jax.tree.leaves(data)[0].shape[0]) if on_host((geometry, data)) else 1
    if lanes == 1:
        return [stage(geometry, data)], None
    points = _points(geometry, lanes)

    def run(own: Int[np.ndarray, " k"]) -> PyTree:
        kpoints = jax.tree.map(lambda x: _taken(x, own, 0), geometry.basis.kpoints)
        basis = replaced(geometry.basis, kpoints=kpoints, coarse=None)
        result = stage(with_basis(geometry, basis), jax.tree.map(lambda x: _taken(x, own, 1), data))
        return jax.block_until_ready(result)

    if is_shapes(data):
        return [run(points[0])], points
    with ThreadPoolExecutor(lanes - 1) as pool:
        others = [pool.submit(with_these_settings(run), own) for own in points[1:]]
        return [run(points[0]), *(other.result() for other in others)], points


def _joined(points: Int[np.ndarray, "lane k"], *parts: Any) -> Any:
    shape = parts[0].shape[0], int(np.sum(points >= 0)), *parts[0].shape[2:]
    if isinstance(parts[0], jax.ShapeDtypeStruct):
        return jax.ShapeDtypeStruct(shape, parts[0].dtype)
    whole = _aligned(shape, parts[0].dtype)
    for own, part in zip(points, parts):
        whole[:, own[own >= 0]] = np.asarray(part)[:, : np.sum(own >= 0)]
    return jax.device_put(whole, may_alias=True)


def map_lanes(stage: Stage, geometry: Geometry, data: PyTree) -> PyTree:
    """stage(geometry, data), whose results are [spin, k, ...] too."""
    results, points = _in_lanes(stage, geometry, data)
    return results[0] if points is None else jax.tree.map(partial(_joined, points), *results)


def sum_lanes(stage: Stage, geometry: Geometry, data: PyTree) -> PyTree:
    """stage(geometry, data), whose results are sums over k."""
    results, _ = _in_lanes(stage, geometry, data)
    return results[0] if len(results) == 1 else jax.tree.map(lambda *x: sum(map(np.asarray, x)), *results)
