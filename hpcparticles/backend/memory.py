"""How much memory this process may use."""

from __future__ import annotations

import contextlib
import functools
import resource
import sys
from pathlib import Path

import psutil


@functools.cache
def node_memory() -> int:
    """The machine's memory, or the limit of an enclosing control group, which is how SLURM enforces --mem."""
    limits = [psutil.virtual_memory().total]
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
