"""How much memory this process may use: the machine's, less any cap on its job or on itself."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_UNKNOWN_MACHINE = 2**33
_USUAL_MOUNTS = [("/", "/sys/fs/cgroup"), ("/", "/sys/fs/cgroup/memory")]
_CGROUP_LIMITS = ("memory.max", "memory.high", "memory.limit_in_bytes")


def usable_memory() -> int:
    """Return the tightest limit on this process, in bytes."""
    return min([_physical_memory(), *_cgroup_limits(), *_process_limits()])


def _physical_memory() -> int:
    with suppress(AttributeError, ValueError, OSError):
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            return pages * os.sysconf("SC_PAGE_SIZE")
    for line in _lines("/proc/meminfo"):
        if line.startswith("MemTotal:"):
            return 1024 * int(line.split()[1])
    if windows := getattr(ctypes, "windll", None):
        # MEMORYSTATUSEX is eight words: the first starts with its size, the second is the total.
        status = (ctypes.c_uint64 * 8)(64)
        if windows.kernel32.GlobalMemoryStatusEx(ctypes.byref(status)):
            return status[1]
    return _UNKNOWN_MACHINE


def _cgroup_limits() -> Iterator[int]:
    """Yield the caps on this process's control group, and on each one that contains it.

    A container's cap is on the topmost. A batch system such as SLURM caps the job's own.
    """
    groups = {"/"}
    for line in _lines("/proc/self/cgroup"):
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):  # version 2, or version 1
            groups.add(group)
    folders = {
        Path(mount, folder.relative_to(root))
        for root, mount in _cgroup_mounts()
        for group in map(PurePosixPath, groups)
        for folder in (group, *group.parents, PurePosixPath(root))
        if folder.is_relative_to(root)
    }
    for folder in folders:
        for name in _CGROUP_LIMITS:
            yield from (int(line) for line in _lines(folder / name) if line.isdigit())


def _cgroup_mounts() -> set[tuple[str, str]]:
    """Return which group each mount shows at its top, and where it is mounted."""
    mounts = set(_USUAL_MOUNTS)
    for line in _lines("/proc/self/mountinfo"):
        place, _, kind = line.partition(" - ")
        if kind.startswith("cgroup2 ") or (kind.startswith("cgroup ") and "memory" in kind):
            root, mount = place.split()[3:5]
            mounts.add((root, mount))
    return mounts


def _process_limits() -> Iterator[int]:
    if sys.platform != "win32":
        import resource

        caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        yield from (cap for cap in caps if cap > 0)


def _lines(path: str | Path) -> list[str]:
    try:
        return Path(path).read_text().splitlines()
    except (OSError, UnicodeError):
        return []
