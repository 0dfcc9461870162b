"""A decomposition that the ranks already have is kept, and a rank holds only its part of the table of blocks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from simulated import Machine

import hpcparticles as hp
from hpcparticles.backend import CpuBackend
from hpcparticles.parallel import block_table
from hpcparticles.parallel.partition import KeptPartition, Layers, Partition
from hpcparticles.spatial.box import Box

ONE_THREAD = {"backend": "cpu", "threads": 1}


def uniform(count, dims=3):
    return np.random.default_rng(0).random((count, dims))


def cartesian(points, shape, drift=0.0):
    """Each rank's points, for ranks in no order. The points have moved on since they were dealt."""
    cells = np.ravel_multi_index((points * shape).astype(int).T, shape)
    points = (points + drift * np.random.default_rng(1).normal(size=points.shape)) % 1
    return [points[cells == cell] for cell in np.random.default_rng(2).permutation(np.prod(shape))]


def bisected(points, ranks):
    if ranks == 1:
        return [points]
    points = points[np.argsort(points[:, np.ptp(points, axis=0).argmax()])]
    lower = len(points) * (ranks // 2) // ranks
    return bisected(points[:lower], ranks // 2) + bisected(points[lower:], ranks - ranks // 2)


def lattice(side):
    return np.stack(np.meshgrid(*[np.arange(side) / side] * 3, indexing="ij"), axis=-1).reshape(-1, 3)


def partitions(parts, blocks=None, **options):
    def job(comm):
        partition = Partition.balance(comm, CpuBackend(), blocks or comm.size, parts[comm.rank], **options)
        return partition, partition.locate(parts[comm.rank])

    return Machine(len(parts)).run(job)


KEPT = {
    "slabs": lambda: cartesian(uniform(60_000), (1, 3, 1)),
    "3 × 3 × 3": lambda: cartesian(uniform(80_000), (3, 3, 3)),
    "drifted": lambda: cartesian(uniform(40_000), (2, 3, 2), 0.003),
    "in the plane": lambda: cartesian(uniform(30_000, 2), (5, 2)),
    "clustered k-d tree": lambda: bisected(uniform(30_000) ** 2, 7),
    "lattice": lambda: cartesian(lattice(32), (2, 2, 2)),
}


@pytest.mark.parametrize("blocks_each", [1, 2])
@pytest.mark.parametrize("name", KEPT)
def test_particles_stay_and_each_is_in_the_one_region_that_holds_it(name, blocks_each, monkeypatch):
    monkeypatch.setattr(block_table, "_MOST_UNGROUPED_RANKS", 8)
    parts = KEPT[name]()
    blocks = len(parts) * blocks_each
    found = partitions(parts, blocks)
    rank_of = np.arange(blocks) * len(parts) // blocks
    regions = [found[rank][0].corners(block) for block, rank in enumerate(rank_of)]
    points, located = np.concatenate(parts), np.concatenate([own for _, own in found])
    holds = np.array([((box.lo <= points) & (points < box.hi)).all(axis=1) for box in regions])
    assert (holds.sum(axis=0) == 1).all()
    assert (holds.argmax(axis=0) == located).all()
    assert np.mean(rank_of[located] != np.repeat(range(len(parts)), list(map(len, parts)))) < 0.04


@pytest.mark.parametrize(
    ("shape", "periodic", "margin"),
    [((3, 3, 2), (True, False, True), 0.02), ((1, 2, 1), (True,) * 3, 0.6), ((5, 2), (False, True), 0.25)],
)
def test_copies_go_to_each_block_within_the_margin(shape, periodic, margin, monkeypatch):
    monkeypatch.setattr(block_table, "_MOST_UNGROUPED_RANKS", 8)
    dims = len(shape)
    parts = cartesian(uniform(2000 * np.prod(shape), dims), shape, 0.002)
    box = Box(np.zeros(dims), np.ones(dims), periodic)

    def job(comm):
        partition = Partition.balance(comm, CpuBackend(), comm.size, parts[comm.rank])
        assert type(partition) is KeptPartition
        own = parts[comm.rank][partition.locate(parts[comm.rank]) == comm.rank][:200]
        partition.prepare_copies(box, margin)
        return partition.region(comm.rank, box), own, partition.copies(own, box, margin, comm.rank)

    found = Machine(len(parts)).run(job)
    lo, hi = np.array([[region.lo, region.hi] for region, _, _ in found]).swapaxes(0, 1)
    shifts = box.image_shifts()[:, :dims]
    for home, (_, own, copies) in enumerate(found):
        images = (own[:, None] + shifts)[:, :, None]
        is_near = np.linalg.norm(images - images.clip(lo, hi), axis=-1) <= margin
        is_near[:, 0, home] = False
        rows, steps, blocks = np.nonzero(is_near)
        assert sorted(np.column_stack(copies).tolist()) == sorted(np.c_[rows, blocks, shifts[steps]].tolist())


SHUFFLED = {
    "random shares": lambda: np.array_split(uniform(9000), 3),
    "uneven": lambda: cartesian(uniform(30_000) ** 2, (3, 1, 1)),
    "thin slabs": lambda: cartesian(uniform(30_000), (24, 1, 1)),
    "an empty rank": lambda: [*cartesian(uniform(9000), (2, 1, 1)), uniform(0)],
    "one point": lambda: [np.zeros((50, 3))] * 2,
}


@pytest.mark.parametrize("name", SHUFFLED)
def test_a_poor_decomposition_is_replaced(name):
    assert {type(partition) for partition, _ in partitions(SHUFFLED[name]())} == {Partition}


def test_slabs_behind_each_other_are_replaced_where_their_images_would_be_too_many():
    assert type(partitions(KEPT["slabs"](), layers=Layers(1, 2))[0][0]) is Partition
    assert type(partitions(KEPT["slabs"](), layers=Layers(0, 2))[0][0]) is KeptPartition


def test_only_ghosts_travel():
    points = uniform(120_000)

    def sent(parts):
        machine = Machine(2)
        image = machine.run(
            lambda comm: hp.estimate_density(parts[comm.rank], 64, box=1, project="z", comm=comm, **ONE_THREAD).values
        )
        return machine.most("bytes"), np.concatenate(image)

    (kept, image), (shuffled, expected) = sent(cartesian(points, (1, 2, 1))), sent(np.array_split(points, 2))
    assert kept < shuffled / 3
    assert_allclose(image, expected, rtol=1e-12)


def test_halos_are_found_in_place(monkeypatch):
    monkeypatch.setattr(block_table, "_MOST_UNGROUPED_RANKS", 4)
    parts = cartesian(uniform(24_000), (2, 3, 2), 0.001)
    options = {"linking_length": 0.024, "min_members": 12, "peaks": False, "box": 1, "periodic": True, **ONE_THREAD}

    def sent(parts):
        machine = Machine(len(parts))
        labels = machine.run(lambda comm: hp.find_halos(parts[comm.rank], comm=comm, **options).labels)
        return machine.most("bytes"), np.concatenate(labels)

    kept, labels = sent(parts)
    assert labels.max() > 5 and (labels == hp.find_halos(np.concatenate(parts), **options).labels).all()
    assert kept < sent(np.array_split(uniform(24_000), 12))[0] / 2


JOBS = {
    "tess": lambda points, **how: hp.estimate_density(points, 24, box=1, periodic=True, **how).values,
    "cells": lambda points, **how: hp.tessellate(points, box=1, periodic=True, **how).volumes,
    "far queries": lambda points, **how: hp.query_nearest(points, 1.2 - 1.4 * points[::-1], 5, **how).distances.sum(1),
}


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.parametrize("in_place", [True, False])
def test_jobs_are_right_with_a_part_of_the_table(name, in_place, monkeypatch):
    monkeypatch.setattr(block_table, "_MOST_UNGROUPED_RANKS", 4)
    points = uniform(6000)
    parts = cartesian(points, (2, 3, 2), 0.01) if in_place else np.array_split(points**3, 12)
    found = np.concatenate(Machine(12).run(lambda comm: JOBS[name](parts[comm.rank], comm=comm, **ONE_THREAD)))
    assert_allclose(np.sort(found, axis=None), np.sort(JOBS[name](np.concatenate(parts)), axis=None), rtol=1e-9)


def test_a_rank_holds_the_groups_that_it_opens_and_no_others(monkeypatch):
    monkeypatch.setattr(block_table, "_MOST_UNGROUPED_RANKS", 4)

    def job(comm):
        own = np.array([[[comm.rank] * 3, [comm.rank + 1] * 3]], float)
        table = block_table.BlockTable(comm, CpuBackend(), 100, own, np.zeros((1, 3)))
        table.open([7] if comm.rank == 13 else [])
        return table

    tables = Machine(100).run(job)
    assert tables[13].blocks.tolist() == [~0, *range(10, 20), *~np.arange(2, 7), *range(70, 80), ~8, ~9]
    assert tables[13].extents.boxes[[tables[13].entry_of(13), 11, 16], :, 0].tolist() == [[13, 14], [20, 30], [70, 71]]
    assert len(tables[14].blocks) == 19
