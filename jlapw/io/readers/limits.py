"""The largest structure files that are read."""

from jlapw.system.limits import MAX_ATOMS

MAX_FILE_BYTES = 16 * 2**20


def check_file_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise ValueError(
            f"the contents exceed the limit of {MAX_FILE_BYTES // 2**20} MiB; "
            "save the structure alone, without grids or trajectories"
        )


def check_atom_count(count: int) -> None:
    if count < 1:
        raise ValueError("there are no atoms; list at least one")
    if count > MAX_ATOMS:
        raise ValueError(f"the cell exceeds the limit of {MAX_ATOMS} atoms; use a smaller or primitive cell")


def check_structure_count(count: int) -> None:
    if count < 1:
        raise ValueError("there is no structure with atomic positions; check that the file is complete")
    if count > 1:
        raise ValueError("there are several structures; save the one you want in a file of its own")
