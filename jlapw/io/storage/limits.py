"""Refuses what a file declares and this machine cannot hold."""

from jlapw.io.storage.record import Refused
from jlapw.runtime.machine import host_memory


def require_room(needed: float) -> None:
    """`needed` is in bytes. JLAPW_MEMORY_GB overrides the size of the machine."""
    limit = host_memory().bytes / 1e9
    if needed / 1e9 > limit:
        raise Refused(
            f"declares arrays that need {needed / 1e9:.3g} GB of memory, and {limit:.3g} GB are there: load it "
            "on a larger machine, or read its /summary with h5py. Set JLAPW_MEMORY_GB to override the limit."
        )
