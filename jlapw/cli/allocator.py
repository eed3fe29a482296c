"""Asks glibc's allocator for huge pages. It imports no JAX.

Each stage of a step takes its work space from the system and hands it back. In pages of 4 kB that takes up to a quarter
of a large job, and in huge pages a hundredth. Keeping the work space on the heap would fragment it.
"""

import os
import sys
from contextlib import suppress
from pathlib import Path

from jlapw.jax_settings import is_the_command

_TUNABLES = {
    "hugetlb": 1,  # transparent huge pages
    "mmap_threshold": 2**22,  # bytes: smaller blocks stay on the heap
    "trim_threshold": 2**26,  # bytes that may lie free at its top
}


def _has_huge_pages() -> bool:
    """The kernel must offer them, and glibc asks for them from version 2.35."""
    try:
        version = (os.confstr("CS_GNU_LIBC_VERSION") or "").removeprefix("glibc ")
        policy = Path("/sys/kernel/mm/transparent_hugepage/enabled").read_text()
        return tuple(map(int, version.split(".")[:2])) >= (2, 35) and "[never]" not in policy
    except (AttributeError, OSError, ValueError):  # not Linux with glibc
        return False


def restart_with_huge_pages() -> None:
    """glibc reads its settings only when a program starts, so the command replaces itself. The user's own stand."""
    if {"--help", "--version"} & set(sys.argv):
        return
    if "GLIBC_TUNABLES" in os.environ or not is_the_command() or sys.gettrace() or not _has_huge_pages():
        return
    tunables = ":".join(f"glibc.malloc.{name}={value}" for name, value in _TUNABLES.items())
    with suppress(OSError):
        environment = os.environ | {"GLIBC_TUNABLES": tunables}
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], environment)
