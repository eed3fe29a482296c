"""The base of jlapw's pytree classes."""

import copy
import dataclasses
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


def changed(module: AnyModule, **changes: Any) -> AnyModule:
    """A copy with other values for some of its constructor's arguments, which that checks. It serves no State."""
    kept = {field.name.lstrip("_"): getattr(module, field.name) for field in dataclasses.fields(module)}
    return type(module)(**kept | changes)


def as_base(module: Module, base: type[AnyModule], **fields: Any) -> AnyModule:
    """An instance of a base class of `module`, without the fields that the subclass has added."""
    part = object.__new__(base)
    inherited = {field.name: getattr(module, field.name) for field in dataclasses.fields(base)}
    vars(part).update(inherited | fields)
    return part
