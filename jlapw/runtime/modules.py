"""The base of jlapw's pytree classes."""

import copy
from typing import Any, TypeVar

import equinox as eqx


class Module(eqx.Module):
    """An Equinox module whose copies and unpickled instances are freed when they are no longer used.

    Equinox notes an instance in `__new__`, and forgets it when the constructor returns. Python's `copy` and `pickle`
    call `__new__` alone, which would keep the instance and all its arrays alive for good.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return object.__new__, (type(self),), vars(self)


AnyModule = TypeVar("AnyModule", bound=Module)


def replaced(module: AnyModule, **fields: Any) -> AnyModule:
    """A copy with other values in some fields, and with no checks. It is far quicker than `eqx.tree_at`."""
    changed = copy.copy(module)
    vars(changed).update(fields)
    return changed
