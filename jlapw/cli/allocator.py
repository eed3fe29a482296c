"""Asks glibc's allocator for huge pages. It imports no JAX.

Each stage of a step takes its work space from the system and hands it back. In pages of 4 kB that takes up to a quarter
of a large job, and in huge pages a hundredth. Keeping the work space on the heap would fragment it.
"""

import os
import sys
from contextlib import suppress

from jlapw.jax_settings import is_the_command

_TUNABLES = {
    "hugetlb": 1,  # transparent huge pages, from glibc 2.35
    "mmap_threshold": 2**24,  # bytes: smaller blocks stay on the heap
    "trim_threshold": 2**27,  # bytes that may lie free at its top
}


def restart_with_huge_pages() -> None:
    """glibc reads its settings only when a program starts, so the command replaces itself. The user's own stand."""
    if sys.platform != "linux" or "GLIBC_TUNABLES" in os.environ or not is_the_command() or sys.gettrace():
        return
    tunables = ":".join(f"glibc.malloc.{name}={value}" for name, value in _TUNABLES.items())
    with suppress(OSError):
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], os.environ | {"GLIBC_TUNABLES": tunables})
