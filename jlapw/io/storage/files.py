"""`save` and `load`, and what they say when a file cannot be used."""

import json
from importlib import metadata
from pathlib import Path
from typing import Any

from jlapw.cycle.state import State
from jlapw.io.atomic_write import replacing
from jlapw.io.storage import container, format_1
from jlapw.io.storage.hosts import in_first_process, spans_hosts
from jlapw.io.storage.record import FORMAT_VERSION, Record, Refused, summary
from jlapw.io.storage.results import from_record, to_record
from jlapw.properties.lattice.relaxed import Relaxation, state_of
from jlapw.runtime.arguments import is_concrete, require_working_jax
from jlapw.version import VERSION

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_ENVELOPE = "format", "format_version", "versions", "summary"
_LIBRARIES = "jax", "numpy", "ase", "spglib"
_DAMAGE = OSError, LookupError, TypeError, ValueError, RuntimeError, ArithmeticError, AttributeError


def write_record(path: str | Path, record: Record, overwrite: bool = False) -> None:
    versions = {"jlapw": VERSION} | {name: metadata.version(name) for name in _LIBRARIES}
    envelope = dict(zip(_ENVELOPE, ("jlapw", FORMAT_VERSION, json.dumps(versions), summary(record))))
    with replacing(path, overwrite) as temporary:
        container.write(temporary, envelope | record)


def read_record(path: str | Path) -> Record:
    """The record of a file of any format."""
    with container.opened(Path(path)) as file:
        header = container.attributes(file)
        if header.get("format") != "jlapw":
            raise Refused("is HDF5, but jlapw did not write it: give a file from jlapw.save or --save.")
        version = header["format_version"]
        if version > FORMAT_VERSION:
            raise Refused(
                f"has format {version}, and this jlapw reads up to {FORMAT_VERSION}: upgrade jlapw."
            )
        if version == 1:
            return format_1.migrate(container.read(file, skip=format_1.BLANK))
        tree = container.verified(container.read(file))
    return {name: value for name, value in tree.items() if name not in _ENVELOPE}


def save(path: str | Path, result: State | Relaxation, *, overwrite: bool = False) -> None:
    """Writes a state, converged or not, or a relaxation. An interrupted write leaves the old file as it was.

    If the result is spread over several hosts, every process calls this, and the first one writes.
    """
    if not isinstance(result, State | Relaxation):
        raise TypeError("Call save(path, result), with a State or the result of relax.")
    state = state_of(result)
    if not is_concrete(state) or state.status.ndim:
        raise ValueError("Only one state can be saved at a time, outside jit and vmap.")
    record = to_record(result)
    if spans_hosts(result):
        in_first_process(lambda: write_record(path, record, overwrite))
    else:
        write_record(path, record, overwrite)


def is_stored(path: str | Path) -> bool:
    """Whether the file looks like HDF5, by its name or its first bytes."""
    path = Path(path)
    if path.suffix.lower() in (".h5", ".hdf5"):
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_SIGNATURE)) == _SIGNATURE


def load(path: str | Path, *, xc: Any = None, terms: Any = None) -> State | Relaxation:
    """Reads the state or the relaxation that `save` wrote. A file that cannot be used raises ValueError.

    A file holds no code. For a functional or terms of your own, pass instances as `xc` and `terms`: they receive
    the stored arrays, and are refused if they then compute something else than the saved ones did.
    """
    require_working_jax()
    if not Path(path).is_file():
        raise FileNotFoundError(f"{path} does not exist: give a file that jlapw saved.")
    try:
        return from_record(read_record(path), xc, terms)
    except Refused as reason:
        raise ValueError(f"{path} {reason}") from None
    except PermissionError:
        raise PermissionError(f"{path} may not be read: change its mode, or ask its owner.") from None
    except _DAMAGE as error:
        if container.is_being_written(Path(path)):
            raise BlockingIOError(
                f"{path} is locked by a program that has it open for writing: close it there, and load it again."
            ) from error
        cause = f"it lacks {error}" if type(error) is KeyError and " " not in str(error) else error
        raise ValueError(
            f"{path} is truncated, damaged or not HDF5 ({cause}): restore it, or run again."
        ) from error
