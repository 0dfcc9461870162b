"""Links the particles of each block, and finds where its fragments continue in other blocks."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.jobs.halos.block import HaloBlock, Space
from hpcparticles.parallel.blocks import Ghosts
from hpcparticles.parallel.driver import Driver, Inbox, Letter
from hpcparticles.parallel.partition import Partition
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.tree import Tree

_ROWS_AT_ONCE = 1 << 15  # with a long linking length, each may reach every block in 27 images
_SHIFT_ROUNDING = 1e-12  # of the greatest coordinate; far more than a shift to a periodic image rounds


class Fragments(NamedTuple):
    """Of one block, on the host. Each is named by its least input row."""

    names: np.ndarray
    counts: np.ndarray  # of the particles that the block owns
    links: np.ndarray  # pairs of names that are in one group


def _fetch_ghosts(driver: Driver, blocks: list[HaloBlock], partition: Partition, box: Box, length: float) -> None:
    """Each block gets the linked particles within `length` of it, once each and where they are: kernels wrap."""
    backend = driver.backend
    margin = length + _SHIFT_ROUNDING * (np.abs([box.lo, box.hi]).max() + length)
    partition.prepare_copies(box, margin)

    def pairs_from(block: HaloBlock, start: int) -> Array:
        """Of a target and a row, as one number."""
        rows, targets, _ = partition.copies(block.points[start : start + _ROWS_AT_ONCE], box, margin, block.index)
        rows, is_sent = rows + start, targets != block.index
        if block.is_attached is not None:
            is_sent &= ~block.is_attached[rows]
        return backend.distinct([(targets * block.owned + rows)[is_sent]])

    def choose(block: HaloBlock) -> np.ndarray:
        if block.owned:
            pairs = backend.join([pairs_from(block, start) for start in range(0, block.owned, _ROWS_AT_ONCE)])
            runs = backend.split_by(pairs // block.owned, partition.count)
            block.exports = {target: pairs[run] % block.owned for target, run in runs.items()}
        return np.array([(target, len(own)) for target, own in block.exports.items()], np.int64).reshape(-1, 2)

    def send(block: HaloBlock) -> list[Letter]:
        return [
            (target, block.index, [rows, block.points[rows], block.ids[rows]]) for target, rows in block.exports.items()
        ]

    def receive(block: HaloBlock, inbox: Inbox) -> None:
        block.add_ghosts([(Ghosts(owner, 0, rows), points, [ids]) for owner, (rows, points, ids) in inbox])

    sent = np.concatenate([np.empty((0, 2), np.int64), *driver.map(choose, blocks)])
    if driver.most_block_points < np.inf:
        ghosts = driver.comm.sum(np.bincount(sent[:, 0], sent[:, 1], partition.count))
        driver.require_block_sizes([block.owned + ghosts[block.index] for block in blocks])
    driver.map(receive, blocks, driver.post_each(driver.map(send, blocks)))
    driver.count(ghosts=int(sent[:, 1].sum()), ghost_rounds=1)


def _link_block(space: Space, length: float, block: HaloBlock) -> None:
    backend, xp = block.backend, block.backend.xp
    is_attached = block.is_attached
    roots = xp.empty(block.size, np.int32)

    def link(tree: Tree, rows: Array) -> None:
        parents, is_connected = xp.empty(len(rows), np.int32), xp.empty(len(tree.nodes), np.uint8)
        backend.launch("halos.link_within_units", len(tree.nodes), tree, space, length, parents, is_connected)
        leaves = tree.leaves
        backend.launch("halos.link_between_units", len(leaves), tree, leaves, space, length, parents, is_connected)
        backend.launch("halos.find_roots", len(rows), parents, rows, roots)

    if is_attached is None and block.size:
        link(block.tree(), block.tree().order)
    elif is_attached is not None:
        linked = xp.concatenate([xp.flatnonzero(~is_attached), xp.arange(block.owned, block.size)])
        roots[:] = -1
        if len(linked):
            points = block.points
            tree = Tree(backend, xp.take(points, linked, axis=0))
            rows, attached = linked[tree.order].astype(np.int32), xp.flatnonzero(is_attached).astype(np.int32)
            link(tree, rows)
            backend.launch("halos.attach", len(attached), tree, rows, space, length, points, attached, roots)
    counts, firsts = xp.zeros(block.size, np.int32), xp.arange(block.size, dtype=np.int32)
    workers = backend.tuning.contended_workers
    backend.launch("halos.tally_sets", block.size, roots, block.ids, block.owned, counts, firsts, workers=workers)
    block.roots, block.counts, block.firsts = roots, counts, firsts


def _names_for_others(block: HaloBlock) -> list[Letter]:
    """Of the fragments that their ghosts are in here."""
    return [
        (target, block.index, [block.ids[block.firsts[block.roots[rows]]]]) for target, rows in block.exports.items()
    ]


def _fragments(min_members: int, block: HaloBlock, inbox: Inbox) -> Fragments:
    """Those that are large enough by themselves, or that may be with others."""
    xp, roots, counts = block.backend.xp, block.roots, block.counts
    may_be_kept = counts >= min_members
    may_be_kept[roots[block.owned :]] = True
    if block.is_attached is not None:  # another block may have attached its own particles to these
        for rows in block.exports.values():
            may_be_kept[roots[rows]] = True
    block.fragments = fragments = xp.flatnonzero(may_be_kept & (counts > 0))

    links = [np.empty((0, 2), np.int64)]
    names_at_owners = dict(inbox)
    for ghosts, run in block.ghost_runs():
        pairs = xp.stack([block.ids[block.firsts[roots[run]]], names_at_owners[ghosts.owner][0]], axis=1)
        links.append(to_host(pairs[counts[roots[run]] > 0]))
    names = to_host(block.ids[block.firsts[fragments]])
    del block.counts, block.firsts, block.exports
    return Fragments(names, to_host(counts[fragments]).astype(np.int64), distinct_links(np.concatenate(links)))


def distinct_links(links: np.ndarray) -> np.ndarray:
    """Each once, with the greater name first, and none from a name to itself."""
    greater, lesser = np.maximum(*links.T), np.minimum(*links.T)
    order = np.lexsort((lesser, greater))
    links = np.column_stack([greater[order], lesser[order]])
    is_kept = links[:, 0] != links[:, 1]
    is_kept[1:] &= (links[1:] != links[:-1]).any(axis=1)
    return links[is_kept]


def find_fragments(
    driver: Driver, blocks: list[HaloBlock], partition: Partition, box: Box, length: float, min_members: int
) -> Sequence[Fragments]:
    for block in blocks:
        block.exports = {}
    if partition.count > 1:
        _fetch_ghosts(driver, blocks, partition, box, length)

    def link(block: HaloBlock) -> list[Letter]:
        _link_block(Space.of(box), length, block)
        return _names_for_others(block)

    inboxes = driver.post_each(driver.map(link, blocks))
    return driver.map(functools.partial(_fragments, min_members), blocks, inboxes)
