"""Files of many structures: reading them, and an extended XYZ file of results that grows frame by frame."""

import io
import os
from pathlib import Path

import ase
import ase.io

from jlapw.io.readers.ase_formats import explained_failure
from jlapw.io.readers.formats import detect_format, named_format

INDEX_KEY = "frame"  # in the `info` of a result: its place in the input
DIGEST_KEY = "jlapw_input"  # there too: of all that decides the result


def read_frames(path: Path, format: str | None) -> list[ase.Atoms]:
    """As ASE reads them, with no symmetry restored."""
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file; check the name and the working directory")
    try:
        with path.open("rb") as file:
            name = path.stem if path.suffix in (".gz", ".bz2", ".xz") else path.name
            format = detect_format(name, file.read(2**16)) if format is None else named_format(format)
        with explained_failure(format):
            frames = list(ase.io.iread(path, ":", format, do_not_split_by_at_sign=True))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    if not frames:
        raise ValueError(f"{path}: there is no structure; check that the file is complete")
    return frames


def _whole_frames(data: bytes) -> bytes:
    """Without a last frame that was cut short."""
    lines = data.splitlines(keepends=True)
    end = 0
    while end < len(lines) and lines[end].endswith(b"\n"):
        after = end + int(lines[end]) + 2
        if after <= end or after > len(lines) or not lines[after - 1].endswith(b"\n"):
            break
        end = after
    return b"".join(lines[:end])


def finished_frames(path: Path) -> tuple[dict[int, str], int]:
    """The digest of each result in the file, by its index; and the bytes that they take."""
    try:
        data = path.read_bytes()
        whole = _whole_frames(data)
        frames = ase.io.read(io.StringIO(whole.decode()), ":", "extxyz") if whole else []
        if not frames and data.strip() and not data.split()[0].isdigit():
            raise ValueError("no frame")
        return {int(atoms.info[INDEX_KEY]): str(atoms.info[DIGEST_KEY]) for atoms in frames}, len(whole)
    except (ValueError, LookupError, OSError, TypeError) as error:
        raise ValueError(f"{path} holds no results of `jlapw frames`: choose another --output.") from error


def write_frame(path: Path, atoms: ase.Atoms, place: int) -> int:
    """At that byte of the file, which then ends with it. Returns the next place."""
    text = io.StringIO()
    ase.io.write(text, atoms, "extxyz")
    with path.open("r+b" if path.exists() else "wb") as file:
        file.truncate(place)
        file.seek(place)
        file.write(text.getvalue().encode())
        file.flush()
        os.fsync(file.fileno())
        return file.tell()
