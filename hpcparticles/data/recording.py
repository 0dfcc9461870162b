"""A result's domain and units, as attributes of its file."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcparticles.data.domain import Domain, domain_from_json, domain_to_json, tilted_domain, upright_domain
from hpcparticles.data.units import Units, stated_units, units_from_json, units_to_json
from hpcparticles.spatial.box import periodic_axes
from hpcparticles.spatial.lattice import TiltedBox

RECORDED = ("domain", "file_units")


def recorded_attributes(domain: Domain | None, units: Units, others: Mapping[str, Any]) -> dict[str, str]:
    """Those that the `others` do not tell already."""
    others = {name: value for name, value in others.items() if value is not None}
    recorded = {}
    if domain and domain != recorded_domain(others):
        recorded["domain"] = domain_to_json(domain)
    if units_to_json(units) != units_to_json(recorded_units(others) or Units()):
        recorded["file_units"] = units_to_json(units)
    return recorded


def recorded_domain(attributes: Mapping[str, Any]) -> Domain | None:
    """A file with no such attribute tells the same by its box or its size."""
    if "domain" in attributes:
        return domain_from_json(attributes["domain"])
    if "size" in attributes:
        periodic = attributes.get("periodic", "coverage" in attributes)  # a packing wraps unless it says otherwise
        return upright_domain(np.zeros(len(attributes["size"])), attributes["size"], periodic)
    periodic = attributes.get("declared_periodic", attributes.get("periodic", False))
    if "lattice" in attributes:
        flags = periodic_axes(periodic, len(attributes["lattice"]))
        return tilted_domain(TiltedBox.parse(attributes["lattice"], attributes["origin"], flags))
    if "box" in attributes:
        return upright_domain(attributes["box"][0], attributes["box"][1], periodic)
    return None


def recorded_units(attributes: Mapping[str, Any]) -> Units | None:
    """A file with no such attribute has only labels."""
    if "file_units" in attributes:
        return units_from_json(attributes["file_units"])
    return stated_units(attributes.get("length_unit") or attributes.get("input_unit"), attributes.get("mass_unit"))
