"""Any result, or particles, to and from an HDF5 file or a group of one."""

from __future__ import annotations

import importlib
from pathlib import Path

import h5py

from hpcparticles.data.particles import Particles
from hpcparticles.data.result import Result, without_folders
from hpcparticles.errors import InputError
from hpcparticles.job_table import JOBS
from hpcparticles.outputs.fields import StoredResult, contents_of
from hpcparticles.outputs.hdf5 import Layout, storable_parameters
from hpcparticles.outputs.samples import contents_of_particles, require_equal_lengths, restore_particles
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.plots.dispatch import require_result


def require_whole(result: Result | Particles, comm: Communicator) -> None:
    require_result(result)
    if result.ranks != comm.size and not getattr(result, "_replicated", False):
        raise InputError(f"the result is held by {result.ranks} ranks and saved by {comm.size}; pass the job's `comm`")
    if isinstance(result, Particles):
        require_equal_lengths(result)


def layout_of(result: Result | Particles, comm: Communicator) -> Layout:
    if isinstance(result, Particles):
        attributes, datasets = contents_of_particles(result, comm)
    else:
        attributes, datasets = contents_of(result, comm)
    parameters = storable_parameters(without_folders(result.parameters))
    return Layout.of(comm, result.kind, parameters | attributes, datasets)


def restored(group: h5py.Group, path: Path, comm: Communicator, mapped: bool) -> Result | Particles:
    kind = group.attrs["kind"]
    if kind == Particles.kind:
        return restore_particles(StoredResult(group, path, comm, mapped))
    if kind not in JOBS:
        cause = (
            "its run goes on from it with `resume=True`" if kind == "checkpoint" else "it needs a later hpcparticles"
        )
        raise InputError(f"it is a {kind} file, not a result; {cause}")
    module = importlib.import_module(f"hpcparticles.jobs.{kind}.result")
    return StoredResult(group, path, comm, mapped).restore(getattr(module, JOBS[kind].result))
