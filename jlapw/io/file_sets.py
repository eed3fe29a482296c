"""Text files that belong together, and share a seed name: all are replaced, or none."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from jlapw.io.atomic_write import replacing, require_writable, together


def with_ending(seed: str | Path, ending: str) -> Path:
    """A seed such as "folder/si" may hold dots of its own."""
    if not isinstance(seed, str | os.PathLike) or os.path.basename(seed) in ("", ".", ".."):
        raise ValueError(
            f'The seed is {seed!r}: give the beginning of the names of the files, as in "folder/si".'
        )
    return Path(f"{os.fspath(seed)}{ending}")


def require_writable_set(paths: Sequence[Path], overwrite: bool) -> None:
    """Their folder may be missing, and is not made yet."""
    for path in paths:
        first = next(each for each in (path, *path.parents) if each.parent.exists())
        if not first.parent.is_dir():
            raise NotADirectoryError(f"{first.parent} is a file: give the name of a folder.")
        require_writable(first, overwrite)


def write_set(texts: Mapping[Path, Iterable[str]], overwrite: bool) -> None:
    with together():
        for path, pieces in texts.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path, overwrite) as temporary, temporary.open("w") as file:
                file.writelines(pieces)
