"""How much memory this process may use."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import math
import os
import resource
import sys
from pathlib import Path

CUPY_BYTES = 120 << 20  # an interpreter takes 200 MiB with CuPy, and 80 without
_THREAD_SPACE = 72 << 20  # a stack, and an arena of the C library


@functools.cache
def node_memory() -> int:
    """The machine's memory, or the limit of an enclosing control group, which is how SLURM enforces --mem."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            name = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller)
            for folder in (Path(group), *Path(group).parents) if name else ():
                with contextlib.suppress(OSError, ValueError):
                    limits.append(int(Path(f"/sys/fs/cgroup/{controller}/{folder}/{name}").read_text()))
    return int(min(limits))


def peak_memory() -> int:
    with contextlib.suppress(OSError, IndexError):
        # Unlike ru_maxrss, this figure does not inherit the peak of the parent process.
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def return_freed_memory() -> None:
    """glibc keeps the pages of small arrays that are freed, although large ones never use them."""
    with contextlib.suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)


def address_room(threads: int) -> float:
    """What `ulimit -v` and `ulimit -d` leave of this process's address space, once its threads have started."""
    room = math.inf
    for kind, field, reserve in ((resource.RLIMIT_AS, "vms", _THREAD_SPACE), (resource.RLIMIT_DATA, "data", 1 << 23)):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            import psutil

            used = getattr(psutil.Process().memory_info(), field, 0)
            for_threads = reserve * threads if threads > 1 else 0
            room = min(room, limit - used - for_threads)
    return max(room, 0)


def node_room(ranks: int) -> float:
    """What the arrays of a node's ranks may take together, before any job has started threads."""
    return min(node_memory(), ranks * address_room(1))
