"""The largest structure files that are read."""

from jlapw.system.limits import MAX_ATOMS

MAX_FILE_BYTES = 16 * 2**20
MAX_OPERATIONS = 20_000  # Fm-3m has 192, and 12,288 in a 4 x 4 x 4 supercell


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


def check_operation_count(count: int) -> None:
    if count > MAX_OPERATIONS:
        raise ValueError(
            f"the {count} symmetry operations, centrings included, exceed the limit of {MAX_OPERATIONS}; "
            "list each once, or use a smaller cell"
        )


def check_structure_count(count: int) -> None:
    if count < 1:
        raise ValueError("there is no structure with atomic positions; check that the file is complete")
    if count > 1:
        raise ValueError("there are several structures; save the one you want in a file of its own")
