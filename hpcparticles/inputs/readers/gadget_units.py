"""The units of Gadget's snapshots, and of its descendants'."""

from __future__ import annotations

import math
from typing import NamedTuple

from hpcparticles.data.units import Units, length_name, mass_name


class Epoch(NamedTuple):
    time: float
    redshift: float
    matter: float
    dark_energy: float

    def velocity_shift(self, speed: float) -> str | None:
        """For velocities in units of `speed` cm/s. Gadget stores the peculiar velocity over the root of a."""
        if not (self.time > 0 and self.matter > 0):
            return None
        squared_rate = (
            self.matter / self.time**3 + (1 - self.matter - self.dark_energy) / self.time**2 + self.dark_energy
        )
        return f"{speed / 1e7 / math.sqrt(self.time * squared_rate)!r} Mpc/h" if squared_rate > 0 else None


def gadget_units(
    centimeters: float | None,
    grams: float | None,
    hubble: float | None,
    comoving: bool | None,
    epoch: Epoch,
    speed: float | None = None,
) -> Units:
    """From what the file says; None is what it does not."""
    assumed, (time, redshift, *_) = [], epoch
    named = centimeters and grams and centimeters > 0 and grams > 0
    length, mass = (
        (length_name(centimeters), mass_name(grams)) if named and centimeters and grams else ("kpc", "1e10 Msun")
    )
    if not named:
        assumed.append("Gadget's usual kpc/h and 1e10 Msun/h, since the file names no units")
    if comoving is None:
        comoving = time > 0 and math.isclose(time * (1 + redshift), 1, rel_tol=1e-3)
        if comoving and not math.isclose(time, 1):
            assumed.append(f"comoving lengths, since Time is the scale factor {time:.6g} of its Redshift")
    over_h = "" if hubble == 1 else "/h"
    return Units(
        length + over_h,
        mass + over_h,
        hubble if hubble and hubble > 0 else None,
        (time if time > 0 else None) if comoving else 1.0,
        "; ".join(assumed),
        epoch.velocity_shift(speed or 1e5) if comoving else None,
    )
