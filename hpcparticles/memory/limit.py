"""How much memory a job's arrays may take, and what says so."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

from hpcparticles.backend.memory import address_room, node_memory
from hpcparticles.data.types import PathLike
from hpcparticles.errors import InputError, format_bytes, parse_bytes
from hpcparticles.parallel.driver import Driver

INTERPRETER_BYTES = 80 << 20  # Python, NumPy, HDF5 and MPI
ASTROPY_BYTES = 20 << 20  # its units, which a job loads only to convert
_ALWAYS_READ_BYTES = 4 << 20  # so that a bound that is far too low is refused by the job, which knows one that will do
_BOUNDLESS_BYTES = 2.0**60
_set_aside: ContextVar[float] = ContextVar("set_aside", default=0)


@contextlib.contextmanager
def setting_aside(size: float) -> Iterator[None]:
    """Jobs within it leave `size` bytes of their bound for what follows them, such as a picture."""
    token = _set_aside.set(size)
    try:
        yield
    finally:
        _set_aside.reset(token)


def bytes_for_reading(memory: float | str | None) -> float | None:
    """What a bound on the whole process leaves for the rows of a file."""
    return None if memory is None else max(parse_bytes("memory", memory) - INTERPRETER_BYTES, _ALWAYS_READ_BYTES)


@dataclass(frozen=True)
class MemoryLimit:
    """All sizes are for one rank."""

    bound: float  # the caller's, for the whole process
    reserved: float  # of that, what the process holds before the job starts
    tasks_on_node: int
    address_bytes: float
    budget_bytes: float  # what is left for arrays, on the rank that has least
    scratch: Path | None
    node_bytes: float
    interpreter_bytes: float  # with the back end's libraries
    later_bytes: float = 0  # that the particles may prove to need; a bound that a refusal names has room for them

    @classmethod
    def of(
        cls, driver: Driver, memory: float | str | None = None, scratch: PathLike | None = None, held_bytes: float = 0
    ) -> MemoryLimit:
        """`held_bytes` are taken already, beside the interpreter."""
        if scratch is not None and not Path(scratch).is_dir():
            raise InputError(f"the scratch folder {scratch} does not exist")
        bound = math.inf if memory is None else parse_bytes("memory", memory)
        interpreter = INTERPRETER_BYTES + driver.backend.host_bytes
        reserved, tasks = interpreter + held_bytes + _set_aside.get(), driver.comm.tasks_on_node()
        node_bytes, address_bytes = float(node_memory()), address_room(driver.backend.threads)
        if driver.comm.is_pretended:  # a dry run plans for another machine
            node_bytes = address_bytes = _BOUNDLESS_BYTES
        budget = min(bound - reserved, node_bytes / tasks - interpreter, address_bytes)
        folder = None if scratch is None else Path(scratch)
        return cls(
            bound, reserved, tasks, address_bytes, driver.comm.min(float(budget)), folder, node_bytes, interpreter
        )

    def bound_for(self, size: float) -> str:
        """The bound that leaves `size` bytes for arrays."""
        return f"{math.ceil((size + self.later_bytes + self.reserved) / 2**20)} MiB"

    def require(self, size: float, what: str, remedy: str, spare_bytes: float = 0) -> None:
        """The bound that a refusal names leaves `spare_bytes` more."""
        if size > self.bound - self.reserved:
            least = self.bound_for(size + spare_bytes)
            raise InputError(
                f"{what} needs a bound on memory of at least {least} on each rank, not {format_bytes(self.bound)}"
            )
        self.require_of_node(size, what, remedy)

    def require_of_node(self, size: float, what: str, remedy: str) -> None:
        """For a part of a job. The bound is left to the plan, which counts all parts."""
        if size > self.node_bytes / self.tasks_on_node - self.interpreter_bytes:
            ranks = "1 rank" if self.tasks_on_node == 1 else f"{self.tasks_on_node} ranks"
            reason = f"the node has {format_bytes(self.node_bytes)} for {ranks}"
        elif size > self.address_bytes:
            reason = f"the address limit (ulimit -v or -d) leaves {format_bytes(self.address_bytes)}"
        else:
            return
        raise InputError(f"{what} needs {format_bytes(size)} of memory on each rank, and {reason}; {remedy}")
