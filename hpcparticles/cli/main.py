"""The entry point: chooses the command, and turns errors into messages and exit statuses."""

from __future__ import annotations

import argparse
import atexit
import contextlib
import gc
import importlib
import io
import os
import re
import sys
import traceback
import warnings
from collections.abc import Sequence
from types import ModuleType
from typing import NoReturn

from hpcparticles.cli.examples import epilog
from hpcparticles.cli.garbage import without_garbage_collection
from hpcparticles.cli.messages import running_command, with_flags
from hpcparticles.cli.signals import StopOnSignals
from hpcparticles.errors import InputError, Interrupted
from hpcparticles.job_table import JOBS
from hpcparticles.outputs.names import printable
from hpcparticles.version import __version__

COMMANDS = {
    **{name: job.command for name, job in JOBS.items() if job.command},
    "sample": "particles drawn from a model",
    "compare": "the density estimators against an analytic model",
    "plot": "draw a result file",
    "info": "this installation, or what a file holds",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _with_negative_values_attached(argv: Sequence[str]) -> list[str]:
    """argparse would take a list that starts with a minus sign for an option."""
    words: list[str] = []
    for word in argv:
        awaits_value = bool(words) and words[-1].startswith("--") and "=" not in words[-1]
        if awaits_value and re.match(r"-[\d.]", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def parse(argv: Sequence[str]) -> tuple[ModuleType, argparse.Namespace]:
    """Only the chosen command's module is imported."""
    parser = _Parser(
        prog="hpcparticles", description="Particle jobs, alone or under mpiexec or srun.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"hpcparticles {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    module = None
    for name, summary in COMMANDS.items():
        command = commands.add_parser(
            name, help=summary, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
        )
        if argv[:1] == [name]:
            module = importlib.import_module(f"hpcparticles.cli.{name}")
            command.description = module.__doc__
            command.epilog = epilog(name, module.EXAMPLE)
            module.add_arguments(command)
            running_command.set(command)
    options = parser.parse_args(_with_negative_values_attached(argv))
    assert module is not None
    return module, options


def _say(kind: str, message: object) -> None:
    print(printable(f"hpcparticles: {kind}: {with_flags(message)}", " "), file=sys.stderr, flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # no job needs BLAS threads, and idle ones spin
    if argv is None:  # then the process is ours, and its end frees all without a collection
        atexit.register(gc.freeze)
    with StopOnSignals() as signals:
        return _run(list(sys.argv[1:] if argv is None else argv), signals)


def _run(words: list[str], signals: StopOnSignals) -> int:
    with without_garbage_collection():
        from hpcparticles.parallel.communicator import Communicator
        from hpcparticles.parallel.launcher import launched_task, world

    only_asks = bool({"-h", "--help", "--version"} & set(words))
    if only_asks and launched_task()[0] and launched_task()[2] != "srun":
        return 0  # the first of mpiexec's ranks answers
    try:
        mpi = None if only_asks or "--alone" in words else world()
    except InputError as error:
        if launched_task()[0] == 0:
            _say("error", error)
        return 2
    comm = signals.comm = Communicator.of(mpi)
    # Any other error aborts at once, without waiting for the other ranks to reach their next exchange.
    comm.shared_errors = (InputError, Interrupted)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        with (
            comm.guard(),
            warnings.catch_warnings(),
            contextlib.redirect_stdout(sys.stdout if comm.rank == 0 else io.StringIO()),
        ):
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            with without_garbage_collection():
                module, options = parse(words)
            module.run(mpi, options)
    except (InputError, Interrupted) as error:
        if comm.rank == 0:
            _say("error", error)
        comm.check()  # a launcher may kill rank 0 as soon as another rank exits
        return 2 if isinstance(error, InputError) else 1
    except Exception as error:
        if not isinstance(error, OSError | MemoryError) and type(error) is not ArithmeticError:
            traceback.print_exc()
        _say("failed" if comm.size == 1 else f"rank {comm.rank} failed", f"{type(error).__name__}: {error}")
        comm.abort(1)
        return 1
    return 0
