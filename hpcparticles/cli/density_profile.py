"""A density profile, averaged over the frames of a trajectory."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np

import hpcparticles as hp
from hpcparticles.cli.frames import mean_of_frames
from hpcparticles.cli.session import Session
from hpcparticles.data.domain import Domain, tilted_domain, upright_domain
from hpcparticles.errors import InputError
from hpcparticles.spatial.lattice import TiltedBox

_PAST_ROUNDING = 1e-14  # of the walls' heights, so that a particle on a wall stays inside


def _cell_of(domain: Domain) -> TiltedBox:
    return domain._tilted or TiltedBox(domain.lo, np.diag(domain.hi - domain.lo), domain.periodic)


def _domain_of(origin: np.ndarray, edges: np.ndarray, periodic: tuple[bool, ...]) -> Domain:
    if np.array_equal(edges, np.diag(np.abs(edges.diagonal()))):
        return upright_domain(origin, origin + edges.diagonal(), periodic)
    return tilted_domain(TiltedBox(origin, edges, periodic))


def _heights(domain: Domain) -> np.ndarray:
    """Of the lower and the upper wall across each edge."""
    cell = _cell_of(domain)
    return (cell.duals @ cell.origin + [[0], [1]]) / np.linalg.norm(cell.duals, axis=1)


def _within(particles: hp.Particles, domain: Domain, walls: np.ndarray) -> hp.Particles:
    """In their box, with its open walls moved to these heights."""
    cell, (lower, upper) = _cell_of(domain), _heights(domain)
    first, last = np.where(domain.periodic, [[0], [1]], (walls - lower) / (upper - lower))
    wider = _domain_of(cell.origin + first @ cell.edges, cell.edges * (last - first)[:, None], domain.periodic)
    return dataclasses.replace(
        particles,
        positions=particles.positions[:, : len(wider.lo)],
        box=(wider.lo, wider.hi),
        lattice=wider.lattice,
        origin=wider.origin,
        periodic=wider.periodic,
        has_walls=True,
    )


def _mean(profiles: Iterator[hp.Density], domains: list[Domain]) -> hp.Density:
    """In the mean box. A type that a frame lacks counts as zero there. `domains` gets that of each frame."""

    def noted() -> Iterator[hp.Density]:
        for each in profiles:
            assert each.domain
            domains.append(each.domain)
            yield each

    mean = mean_of_frames(noted(), "values", "fields", "mass_in", "mass_out")
    if mean.parameters.get("parts"):
        weights = cast(list[str], mean.parameters["weights"] or [])
        mean.parameters["parts"] = [name for name in mean.fields if name not in weights]
    if all(each == domains[0] for each in domains):
        return mean
    cells = list(map(_cell_of, domains))
    origin, edges = np.mean([each.origin for each in cells], axis=0), np.mean([each.edges for each in cells], axis=0)
    domain, lengths = _domain_of(origin, edges, domains[0].periodic), np.linalg.norm(edges, axis=1)
    axes = edges / lengths[:, None]
    placing = {"origin": origin @ np.linalg.inv(axes), "spacing": lengths / mean.shape, "axes": axes}
    return dataclasses.replace(mean, **placing, box=(domain.lo, domain.hi), domain=domain)


def mean_profile(session: Session, fields: Sequence[str], settings: dict[str, Any]) -> hp.Density:
    """Layers keep their share of a periodic edge. Between open walls that move, they span all frames' walls."""
    options = session.options
    if options.mean and options.frames is not None:
        raise InputError("--mean is not averaged over --frames; give the field as --weight, and divide by the density")

    def frames() -> Iterator[hp.Particles]:
        return session.frames(fields, ids=options.by == "element")  # which is read with the ids

    def profiles(**changes: None) -> Iterator[hp.Density]:
        return (hp.estimate_density(each, **{**settings, **session.domain(each), **changes}) for each in frames())

    domains: list[Domain] = []
    mean = _mean(profiles(), domains)
    if not np.ptp(list(map(_heights, domains)), axis=0)[:, ~np.array(domains[0].periodic)].any():
        return mean
    if options.units:  # the walls are to be in the input's unit
        domains = [cast(Domain, each.domain) for each in profiles(units=None)]
    heights = np.array(list(map(_heights, domains)))
    margin = _PAST_ROUNDING * np.abs(heights).max()
    walls = np.array([heights[:, 0].min(axis=0) - margin, heights[:, 1].max(axis=0) + margin])
    widened = (_within(each, domain, walls) for domain, each in zip(domains, frames()))
    return _mean((hp.estimate_density(each, **settings) for each in widened), [])
