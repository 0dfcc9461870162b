"""Starts MPI if a launcher started this process, and notices when the two do not match."""

from __future__ import annotations

import contextlib
import functools
import os
import re
from typing import NamedTuple

from hpcparticles.data.types import Comm
from hpcparticles.errors import InputError

# The innermost launcher comes first: mpiexec inside a SLURM job has SLURM's variables too.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "Open MPI's mpiexec"),
    ("PMI_SIZE", "PMI_RANK", "the launcher"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID", "srun"),
)
_RANK_ONLY_VARIABLES = ("PMIX_RANK", "PMI_RANK", "PALS_RANKID", "ALPS_APP_PE")
_NODE_VARIABLES = (
    ("OMPI_COMM_WORLD_LOCAL_RANK", "OMPI_COMM_WORLD_LOCAL_SIZE"),
    ("MPI_LOCALRANKID", "MPI_LOCALNRANKS"),
    ("PALS_LOCAL_RANKID", "PALS_LOCAL_SIZE"),
)


class Task(NamedTuple):
    number: int
    total: int
    launcher: str  # as a message names it; empty if there is none


@functools.cache
def task_on_node() -> tuple[int, int]:
    """This task's number among all that the launcher started on its node, and their count."""
    for place, count in _NODE_VARIABLES:
        if os.environ.get(place, "").isdecimal() and os.environ.get(count, "").isdecimal():
            return int(os.environ[place]), int(os.environ[count])
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))  # as in 4(x2),3
    counts = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
    node = int(os.environ.get("SLURM_NODEID", 0))
    if node < len(counts):
        return int(os.environ.get("SLURM_LOCALID", 0)), counts[node]
    return 0, 1


def usable_cores(process: int = 0) -> set[int]:
    with contextlib.suppress(AttributeError, OSError):
        return os.sched_getaffinity(process)
    return set(range(os.cpu_count() or 1))


def cores_of_a_task() -> int:
    """A fair share for a task that cannot ask the others, since they are outside its communicator."""
    if launched_task().launcher == "srun" and os.environ.get("SLURM_CPUS_PER_TASK", "").isdecimal():
        return int(os.environ["SLURM_CPUS_PER_TASK"])
    return max(len(usable_cores() | usable_cores(os.getppid())) // task_on_node()[1], 1)


def launched_task() -> Task:
    """As the environment tells it."""
    found = [
        Task(int(os.environ.get(rank, "0")), int(os.environ[size]), launcher)
        for size, rank, launcher in _LAUNCHERS
        if os.environ.get(size, "").isdecimal()
    ]
    if not found:
        return Task(0, 1, "")
    innermost, outermost = found[0], found[-1]
    # SLURM's pmi2 sets PMI_SIZE too, and a step may inherit it from a job of one task. Hydra names its node's ranks.
    may_be_slurms = innermost.launcher == "the launcher" and "MPI_LOCALNRANKS" not in os.environ
    if may_be_slurms and innermost.total in (1, outermost.total):
        return outermost
    return innermost


def mpi_library() -> str | None:
    """The name and version of the library that mpi4py loads, if there is one. This does not start MPI."""
    try:
        import mpi4py

        mpi4py.rc.initialize = False
        mpi4py.rc.finalize = True
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    return " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split(",")[0].split())


def world() -> Comm | None:
    _, tasks, launcher = launched_task()
    if tasks == 1 and (launcher or not any(name in os.environ for name in _RANK_ONLY_VARIABLES)):
        return None
    library = mpi_library()
    if library is None:
        raise InputError(
            f"{launcher or 'the launcher'} started several tasks, but mpi4py finds no MPI library; "
            "load the site's MPI module, or install hpcparticles[mpich]"
        )
    mismatch = InputError(
        f"{launcher} started {tasks} tasks, but MPI ({library}) does not see them, so each would write the same file; "
        "use the mpiexec that belongs to this MPI, or give srun --mpi=pmi2 (MPICH) or --mpi=pmix (Open MPI); "
        "for independent tasks, give --alone"
    )
    # MPICH aborts, with no useful word, if it is started under Open MPI's launcher.
    if launcher.startswith("Open MPI") and "MPICH" in library:
        raise mismatch
    from mpi4py import MPI

    if not MPI.Is_initialized():
        MPI.Init_thread(MPI.THREAD_FUNNELED)
    if tasks > 1 and MPI.COMM_WORLD.Get_size() == 1:
        raise mismatch
    return MPI.COMM_WORLD
