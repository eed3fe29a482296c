"""Results whose arrays lie on several hosts. Every process calls these, in the same order."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PyTree

_PIECE_BYTES = 2**28  # gathered at once: each device holds a whole copy of it


def _spans_hosts(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not leaf.is_fully_addressable


def spans_hosts(tree: PyTree) -> bool:
    return any(map(_spans_hosts, jax.tree.leaves(tree)))


def _fetched(leaf: Any) -> Any:
    if not _spans_hosts(leaf) or leaf.is_fully_replicated:
        return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf
    if leaf.nbytes > _PIECE_BYTES and leaf.ndim > 2:
        return np.stack([_fetched(leaf[index]) for index in range(len(leaf))])
    return multihost_utils.process_allgather(leaf, tiled=True)


def on_host(tree: PyTree) -> PyTree:
    """With whole NumPy arrays, in every process."""
    return jax.tree.map(_fetched, tree)


def as_in_first_process(decision: bool) -> bool:
    return bool(multihost_utils.broadcast_one_to_all(np.int32(decision)))


def in_first_process(action: Callable[[], None]) -> None:
    """All processes wait for it, and all fail if it does, so that none is left in the next collective."""
    message = np.zeros(1024, np.uint8)
    try:
        if jax.process_index() == 0:
            action()
    except Exception as error:
        text = f"{type(error).__name__}: {error}".encode()[: len(message)]
        message[: len(text)] = list(text)
        raise
    finally:
        message = multihost_utils.broadcast_one_to_all(message).astype(np.uint8)
    if message.any():
        cause = message.tobytes().rstrip(b"\0").decode(errors="replace")
        raise OSError(f"Process 0 could not write the file. {cause}")
