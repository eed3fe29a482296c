"""What a parser hands back."""

from dataclasses import dataclass, field

from ase import Atoms

from .rounding import Rounding


@dataclass
class Reading:
    """`rounding` is None where the file holds exact numbers. Each of the `notes` becomes a warning."""

    atoms: Atoms
    rounding: Rounding | None
    notes: list[str] = field(default_factory=list)
