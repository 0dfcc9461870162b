"""The temperature of gas, from the internal energy that Gadget and its descendants store."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcparticles.errors import InputError

TEMPERATURE = "temperature"
_PROTON_OVER_BOLTZMANN = 1.67262192369e-24 / 1.380649e-16  # in K s²/cm²
PRIMORDIAL_HYDROGEN = 0.76  # its share of the mass


class Gas(NamedTuple):
    energy_unit: float  # one of the file's, in physical cm²/s²
    gamma: float = 5 / 3
    hydrogen: float | np.ndarray = PRIMORDIAL_HYDROGEN
    ionized_above: float = 1e4  # in K; it counts only where the file has no electron abundance

    def temperature(self, energies: np.ndarray, electrons: np.ndarray | None) -> np.ndarray:
        """In K. `electrons` are for each hydrogen nucleus."""
        over_mu = (self.gamma - 1) * _PROTON_OVER_BOLTZMANN * self.energy_unit * energies.astype(float)
        hydrogen = self.hydrogen
        if electrons is not None:
            return 4 * over_mu / (1 + 3 * hydrogen + 4 * hydrogen * electrons.astype(float))
        # Between the two, the energy goes into ionizing the gas, as SWIFT has it.
        neutral, ionized = 4 * over_mu / (1 + 3 * hydrogen), 4 * over_mu / (3 + 5 * hydrogen)
        return np.maximum(ionized, np.minimum(neutral, self.ionized_above))


def require_gas(kind: int) -> None:
    if kind != 0:
        raise InputError(f'only gas has a temperature, and particle type {kind} does not; give `types="gas"`')
