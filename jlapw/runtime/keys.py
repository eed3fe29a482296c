"""Text that determines the arguments of a stored result exactly. What has no such text is never stored.

jlapw's own classes count by name, since a digest of their source is part of every key. A user's code counts by
what it computes, and only in a field for which `CALLS` says how it is called.
"""

import dataclasses
import enum
import hashlib
import sys
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jlapw.runtime.jax_internals import Unkeyable, computation

_PACKAGE = Path(__file__).parents[1]
DEVICE = "device:"  # in the text of one
MOST_CODES = 64  # of a user that are remembered: a loop may make a new function each time
_PLAIN = bool, int, float, complex, str, bytes, type(None), range

# The name of a field that may hold a user's code -> a function that makes every kind of call to that code.
# It takes the code, and returns what jlapw reads from its attributes and the arrays that the calls give.
# If the field is a tuple, each member is a piece of code.
CALLS: dict[str, Callable[..., tuple[Any, Any]]] = {}
# For calls whose shapes depend on a program's other arguments: a function from those to more arguments of the calls.
CONTEXTS: dict[str, Callable[[Any], "Context"]] = {}


class Context(NamedTuple):
    label: Any = None  # hashable, and equal wherever the calls have the same shapes
    arguments: tuple[Any, ...] = ()


class Code(NamedTuple):
    """Where a user's code lies among the arguments, and what it computes."""

    path: tuple[Any, ...]  # names of attributes, and lists that hold one index
    digest: str
    context: Context

    def within(self, arguments: Any) -> Any:
        for step in self.path:
            arguments = getattr(arguments, step) if isinstance(step, str) else arguments[step[0]]
        return arguments

    def is_current(self, arguments: Any) -> bool:
        with suppress(Unkeyable):
            return _digest(_field(self.path), self.within(arguments), self.context) == self.digest
        return False


def _field(path: tuple[Any, ...]) -> str:
    """The name of the attribute at its end, or of the tuple that it ends in."""
    return next((step for step in path[:-3:-1] if isinstance(step, str)), "")


def is_array(value: Any) -> bool:
    """NumPy's strings are scalars too, but JAX cannot trace them."""
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind not in "USOMm"
    return isinstance(value, jax.Array | jax.ShapeDtypeStruct)


def with_arrays(tree: Any, arrays: list[Any]) -> Any:
    """The tree with these in place of its own arrays."""
    remaining = iter(arrays)
    return jax.tree.map(lambda leaf: next(remaining) if is_array(leaf) else leaf, tree)


def computed_by(calls: Callable[[Any], Any], code: Any) -> str:
    """Text that determines `calls(code)` as a function of the arrays in `code`."""
    inputs = list(filter(is_array, jax.tree.leaves(code)))
    return computation(lambda arrays: calls(with_arrays(code, arrays)), inputs, exact)


@cache
def _is_ours(kind: type) -> bool:
    module = sys.modules.get(kind.__module__)
    in_package = _PACKAGE in Path(getattr(module, "__file__", None) or "").parents
    return in_package and getattr(module, kind.__qualname__, None) is kind


def exact(value: Any) -> str:
    """Of a value that is fixed in a program. A subclass may behave otherwise, so types must match exactly."""
    kind: type = type(value)
    if kind in _PLAIN or isinstance(value, np.dtype):
        return repr(value)
    if kind is np.ndarray or (isinstance(value, np.generic) and kind is value.dtype.type):
        if value.dtype.hasobject:
            raise Unkeyable(kind)
        return f"{kind.__name__}({value.dtype.descr},{value.shape},{hashlib.sha256(value.tobytes()).hexdigest()})"
    if isinstance(value, jax.Device):
        return f"{DEVICE}{value!r}{value.device_kind}"
    if kind is frozenset:
        return f"frozenset({sorted(map(exact, value))})"
    if isinstance(value, enum.Enum) and _is_ours(kind):
        return f"{kind.__module__}.{kind.__name__}({exact(value.value)})"
    return _joined(value, [(label, exact(member)) for label, member, _ in _members(value)])


def _members(value: Any) -> list[tuple[Any, Any, bool]]:
    """The step to each member of a container, the member, and whether JAX treats it as static."""
    kind: type = type(value)
    if kind is dict:
        return [([key], member, False) for key, member in value.items()]
    if kind in (tuple, list):
        return [([index], member, False) for index, member in enumerate(value)]
    if _is_ours(kind) and isinstance(value, tuple) and hasattr(value, "_fields"):
        return [(name, member, False) for name, member in zip(value._fields, value)]
    if _is_ours(kind) and dataclasses.is_dataclass(value):
        fields = dataclasses.fields(value)
        return [(each.name, getattr(value, each.name), each.metadata.get("static", False)) for each in fields]
    raise Unkeyable(kind)


def _joined(value: Any, members: list[tuple[Any, str]]) -> str:
    kind: type = type(value)
    texts = (f"{exact(step[0])}:{text}" if kind is dict else text for step, text in members)
    return f"{kind.__module__}.{kind.__name__}({','.join(texts)})"


def description(
    tree: Any, codes: list[Code] | None = None, path: tuple[Any, ...] = (), root: Any = None
) -> str:
    """Of a pytree whose arrays are traced, and so count by their types. A user's code is added to `codes`."""
    if is_array(tree):
        return f"{tree.dtype}{tree.shape}{'weak' * getattr(tree, 'weak_type', False)}"
    if jax.tree_util.all_leaves([tree]) or tree is None:
        return exact(tree)
    root = root if path else tree
    members = []
    for step, member, static in _members(tree):
        try:
            text = exact(member) if static else description(member, codes, (*path, step), root)
        except Unkeyable:
            field = _field((*path, step))
            if static or codes is None or field not in CALLS or type(member) is tuple:
                raise
            context = CONTEXTS[field](root) if field in CONTEXTS else Context()
            codes.append(Code((*path, step), text := _digest(field, member, context), context))
        members.append((step, text))
    return _joined(tree, sorted(members) if type(tree) is dict else members)


_digests: dict[Any, tuple[weakref.ref, str]] = {}  # of objects that are alive, by their identity and context
_earlier: dict[Any, str] = {}  # by what JAX's own caches would take for the same code


def look_again() -> None:
    """A user's code may read globals that have changed, so the next program that gets it traces it anew."""
    _digests.clear()


def _traced_digest(field: str, code: Any, context: Context) -> str:
    """A hash of what a user's code computes: of its trace under `CALLS[field]`, and of the attributes that are read."""
    attributes = []

    def calls(traced: Any) -> Any:
        read, results = CALLS[field](traced, *context.arguments)
        attributes.append(read)
        return results

    try:
        text = computed_by(calls, code)
    except Exception as error:  # if the code is at fault, the program that uses it will say so
        raise Unkeyable(field) from error
    are_arrays = list(map(is_array, jax.tree.leaves(code)))
    return hashlib.sha256(repr((text, exact(attributes), are_arrays)).encode()).hexdigest()


def _digest(field: str, code: Any, context: Context) -> str:
    """`_traced_digest`, remembered for each object. Clears JAX's caches if equal code now computes something else."""
    identity = id(code), context.label
    if (known := _digests.get(identity)) and known[0]() is code:
        return known[1]
    digest = _traced_digest(field, code, context)
    with suppress(TypeError):  # not every object can be referred to weakly, or hashed
        leaves, structure = jax.tree.flatten(code)
        alike = context.label, structure, *(description(x) if is_array(x) else x for x in leaves)
        if len(_earlier) > MOST_CODES:
            _earlier.clear()
            jax.clear_caches()
        if _earlier.setdefault(alike, digest) != digest:
            jax.clear_caches()  # they hold traces of the code as it was, which would get into a new program
            look_again()
            digest = _earlier[alike] = _traced_digest(field, code, context)
        _digests[identity] = weakref.ref(code, lambda _: _digests.pop(identity, None)), digest
    return digest
