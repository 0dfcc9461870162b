"""Starts MPI if a launcher started this process, and notices when the two do not match."""

from __future__ import annotations

import contextlib
import os
import re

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


def task_on_node() -> tuple[int, int]:
    """This task's number among all that the launcher started on its node, and their count."""
    for place, count in _NODE_VARIABLES:
        if os.environ.get(place, "").isdecimal() and os.environ.get(count, "").isdecimal():
            return int(os.environ[place]), int(os.environ[count])
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))  # as in 4(x2),3
    counts = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))][
        int(os.environ.get("SLURM_NODEID", 0)) :
    ]
    return (int(os.environ.get("SLURM_LOCALID", 0)), counts[0]) if counts else (0, 1)


def usable_cores(process: int = 0) -> set[int]:
    with contextlib.suppress(AttributeError, OSError):
        return os.sched_getaffinity(process)
    return set(range(os.cpu_count() or 1))


def cores_of_a_task() -> int:
    """A fair share for a task that cannot ask the others, since they are outside its communicator."""
    if launched_task()[2] == "srun" and os.environ.get("SLURM_CPUS_PER_TASK", "").isdecimal():
        return int(os.environ["SLURM_CPUS_PER_TASK"])
    return max(len(usable_cores() | usable_cores(os.getppid())) // task_on_node()[1], 1)


def launched_task() -> tuple[int, int, str]:
    """This task's number, the number of tasks, and who started them, as the environment tells it."""
    found = [
        (int(os.environ.get(rank, "0")), int(os.environ[size]), launcher)
        for size, rank, launcher in _LAUNCHERS
        if os.environ.get(size, "").isdecimal()
    ]
    if len(found) > 1 and found[0][2] == "the launcher" and "MPI_LOCALNRANKS" not in os.environ:
        # SLURM's pmi2 sets PMI_SIZE too, and a step may inherit it from a job of one task. Hydra names its node's
        # ranks.
        return found[-1] if found[0][1] in (1, found[-1][1]) else found[0]
    return found[0] if found else (0, 1, "")


def mpi_library() -> str | None:
    """The name and version of the library that mpi4py loads, if there is one. This does not start MPI."""
    try:
        import mpi4py

        mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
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
