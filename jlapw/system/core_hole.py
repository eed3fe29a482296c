"""A hole in a core level of one atom."""

import re
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jlapw.atom.elements import Shell
from jlapw.runtime.arguments import as_array, is_concrete, number
from jlapw.runtime.modules import Module
from jlapw.system.crystal import Crystal
from jlapw.system.limits import MAX_ATOMS

SPINS = {"down": (0.0, 1.0), "up": (1.0, 0.0), "both": (0.5, 0.5)}  # the shares of up and down in a hole


class Level(NamedTuple):
    """A shell, or the part of it with one j."""

    shell: Shell
    kappa: int = 0  # l for j = l - 1/2, -l - 1 for j = l + 1/2, and 0 for the whole shell

    def __str__(self) -> str:
        return f"{self.shell}{2 * abs(self.kappa) - 1}/2" if self.kappa else str(self.shell)

    @property
    def capacity(self) -> int:
        return 2 * abs(self.kappa) or self.shell.capacity


def parse_level(name: Any) -> Level:
    """From "1s", "2p" or "2p3/2"."""
    if isinstance(name, str) and (found := re.fullmatch(r"([1-7])([spdf])(?:([1357])/2)?", name.lower())):
        shell = Shell(int(found[1]), "spdf".index(found[2]))
        kappas = {None: 0, str(2 * shell.l - 1): shell.l, str(2 * shell.l + 1): -shell.l - 1}
        if shell.l < shell.n and found[3] in kappas:
            return Level(shell, kappas[found[3]] if shell.l else 0)
    raise ValueError(
        f'The level is {name!r}: give a shell, as in "1s" or "2p", or one j of it, as in "2p3/2".'
    )


def checked_atom(atom: Any, crystal: Crystal) -> int:
    return number(f"atom (of {crystal.formula})", atom, 0, len(crystal.symbols) - 1, whole=True)


class CoreHole(Module):
    """Takes electrons out of a core level of one atom. With spin, that atom's core is spin-polarised.

    The cell keeps the crystal's `charge`. So the electrons go into the bands, unless the crystal is given as much
    more charge, which removes them. Build the basis with the model, so that the atom becomes a site of its own.

    Args:
        atom: its index in the crystal, from 0.
        level: a shell, such as "1s" or "2p", or one j of it, such as "2p3/2". The hole is spherical.
        electrons: how many are missing; any real number up to what the level holds. It is a leaf of the model.
            The energy's slope in it is the Fermi level less the level's eigenvalue: Janak's theorem.
        spin: "down", "up" or "both", for the spin that loses them. Without spin in the model, both do.
    """

    atom: int = eqx.field(static=True)
    level: str = eqx.field(static=True)
    electrons: Float[Array, ""]
    spin: str = eqx.field(static=True)

    def __init__(self, atom: int = 0, level: str = "1s", electrons: Any = 1.0, spin: str = "down") -> None:
        self.atom = number("The core hole's atom", atom, 0, MAX_ATOMS - 1, whole=True)
        parsed = parse_level(level)
        self.level = str(parsed)
        self.spin = spin
        if is_concrete(electrons):
            electrons = number(f"electrons (of a hole in {parsed})", electrons, 0, parsed.capacity)
        self.electrons = as_array(electrons)
        if self.electrons.shape:
            raise ValueError(f"electrons has the shape {self.electrons.shape}: give one number.")
        if not isinstance(spin, str) or spin not in SPINS:
            raise ValueError(f'The core hole\'s spin is {spin!r}: use "down", "up" or "both".')

    def __repr__(self) -> str:
        is_number = is_concrete(self) and not self.electrons.shape
        electrons = f"{float(self.electrons):g}" if is_number else "traced"
        return f"CoreHole(atom={self.atom}, level={self.level!r}, electrons={electrons}, spin={self.spin!r})"


def spin_shares(hole: CoreHole, polarised: bool) -> Float[np.ndarray, " spin"]:
    return np.array(SPINS[hole.spin] if polarised else (1.0,))


def core_moment(hole: CoreHole) -> Float[Array, ""]:
    """What the hole gives to a spin-polarised core, in Bohr magnetons."""
    up, down = SPINS[hole.spin]
    return (down - up) * hole.electrons


def checked_core_hole(hole: Any, spin: bool) -> CoreHole:
    if not isinstance(hole, CoreHole):
        raise ValueError(f'core_hole is {hole!r}: give CoreHole(atom=0, level="1s").')
    room = parse_level(hole.level).capacity / 2
    if spin and hole.spin != "both" and is_concrete(hole) and np.max(np.asarray(hole.electrons)) > room:
        raise ValueError(
            f"Each spin of {hole.level} holds {room:g} of its electrons, and the hole takes more: lower electrons, "
            'or give spin="both".'
        )
    return hole
