"""Joins the fragments of all blocks into groups, and numbers those. It works on the host."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpcparticles.jobs.halos.linking import Fragments, distinct_links
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.route import Route

_SCRAMBLER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, so that no stride of rows crowds one rank


def _route_by_name(driver: Driver, names: np.ndarray) -> Route:
    scrambled = (names.astype(np.uint64) * _SCRAMBLER >> np.uint64(32)).astype(np.int64)
    return Route(driver, scrambled % driver.comm.size, len(names), to_ranks=True)


class _Forest:
    """Disjoint sets of names, dealt to the ranks. It holds only names that have a parent, which is a lesser name."""

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self.names, self.parents = np.empty((2, 0), np.int64)

    def parents_of(self, names: np.ndarray) -> np.ndarray:
        """A root is its own."""
        distinct, places = np.unique(names.ravel(), return_inverse=True)
        route = _route_by_name(self.driver, distinct)
        found = route.send(distinct)[0].copy()
        is_held = np.isin(found, self.names)
        found[is_held] = self.parents[np.searchsorted(self.names, found[is_held])]
        return route.back([found], dtype=np.int64)[places].reshape(names.shape)

    def _hook(self, links: np.ndarray) -> None:
        """Between roots. Each takes the least of those that it is linked to."""
        arrived = _route_by_name(self.driver, links[:, 0]).send(links)[0]
        pairs = distinct_links(np.concatenate([np.column_stack([self.names, self.parents]), arrived]))
        self.names, firsts = np.unique(pairs[:, 0], return_index=True)
        self.parents = pairs[firsts, 1]

    def _flatten(self) -> None:
        """By pointer jumping, which halves every path in each round."""
        while True:
            self.driver.count(merge_rounds=1)
            parents, self.parents = self.parents, self.parents_of(self.parents)
            if not self.driver.comm.any((parents != self.parents).any()):
                return

    def join(self, links: np.ndarray) -> None:
        """Within two passes every linked root is hooked or hooked to, so their number halves."""
        while self.driver.comm.any(len(links)):
            self._hook(links)
            self._flatten()
            links = distinct_links(self.parents_of(links))


def number_groups(
    driver: Driver, fragments: Sequence[Fragments], min_members: int
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The sizes of all groups, and for each local block the group of each fragment, or -1."""
    none = Fragments(np.empty(0, np.int64), np.empty(0, np.int64), np.empty((0, 2), np.int64))
    parts = [none, *fragments]
    names, counts, links = map(np.concatenate, zip(*parts))
    forest = _Forest(driver)
    forest.join(links)
    roots = forest.parents_of(names)

    route = _route_by_name(driver, roots)
    arrived = route.send(np.column_stack([roots, counts]))[0]
    own_roots, places = np.unique(arrived[:, 0], return_inverse=True)
    own_sizes = np.bincount(places, arrived[:, 1], len(own_roots)).astype(np.int64)
    is_kept = own_sizes >= min_members
    all_roots, sizes = driver.comm.concatenate(np.column_stack([own_roots, own_sizes])[is_kept]).T
    order = np.lexsort((all_roots, -sizes))
    by_root = np.argsort(all_roots[order])
    numbers = np.full(len(own_roots), -1)
    numbers[is_kept] = by_root[np.searchsorted(all_roots[order][by_root], own_roots[is_kept])]
    groups = route.back([numbers[places]], dtype=np.int64)
    return sizes[order], np.split(groups, np.cumsum([len(part.names) for part in parts]))[1:-1]
