"""Small cosmological snapshots, whose every number the tests know."""

import struct

import h5py
import numpy as np

MPC, TEN_BILLION_SUNS = 3.085678e24, 1.989e43
MATTER, HUBBLE, SCALE_FACTOR = 0.3, 0.7, 0.5
CRITICAL_DENSITY = 27.7536627  # in 1e10 Msun/h for each (Mpc/h)³
EXPANSION_RATE = np.sqrt(MATTER / SCALE_FACTOR**3 + 1 - MATTER)  # H over H0


def particle_mass(count, megaparsecs):
    """With which a box holds Omega0 of mass."""
    return MATTER * CRITICAL_DENSITY * megaparsecs**3 / count


def gadget4(path, positions, side, mass=1.0, datasets=None, **parameters):
    """In Mpc/h at a = 0.5, and silent on its period, unless the parameters say otherwise."""
    units = {"UnitLength_in_cm": MPC, "UnitMass_in_g": TEN_BILLION_SUNS, "UnitVelocity_in_cm_per_s": 1e5}
    universe = {"ComovingIntegrationOn": 1, "HubbleParam": HUBBLE, "Omega0": MATTER, "OmegaLambda": 1 - MATTER}
    with h5py.File(path, "w") as file:
        file.create_group("Header").attrs.update(
            BoxSize=side, Time=SCALE_FACTOR, Redshift=1.0, NumPart_ThisFile=[0, len(positions)], MassTable=[0, mass]
        )
        given = units | universe | parameters
        file.create_group("Parameters").attrs.update({name: each for name, each in given.items() if each is not None})
        for name, values in {"Coordinates": positions, **(datasets or {})}.items():
            file[f"PartType1/{name}"] = values
    return path


def gadget_binary(path, positions, side, masses):
    """Format 1, today, with a block of masses. It has no place for units."""
    counts = 0, len(positions), 0, 0, 0, 0
    header = struct.pack("<6I6d2d2i6I2i4d", *counts, *[0] * 6, 1, 0, 0, 0, *counts, 0, 1, side, MATTER, 0.7, HUBBLE)
    vectors, ids = positions.astype("<f4").tobytes(), np.arange(len(positions), dtype="<u4").tobytes()
    records = header.ljust(256, b"\0"), vectors, vectors, ids, masses.astype("<f4").tobytes()
    path.write_bytes(b"".join(struct.pack(f"<I{len(each)}sI", len(each), each, len(each)) for each in records))
    return path


def swift(path, positions, velocities, side, centimeters):
    """A run in Mpc and km/s, whose snapshot is in `centimeters` and km/s."""
    with h5py.File(path, "w") as file:
        header = {"NumPart_ThisFile": [0, len(positions)], "BoxSize": [side] * 3, "Scale-factor": [SCALE_FACTOR]}
        file.create_group("Header").attrs.update(header)
        for group, length in (("Units", centimeters), ("InternalCodeUnits", MPC)):
            sizes = {"length": ("U_L", length), "mass": ("U_M", TEN_BILLION_SUNS), "time": ("U_t", length / 1e5)}
            file.create_group(group).attrs.update(
                {f"Unit {name} in cgs ({symbol})": [size] for name, (symbol, size) in sizes.items()}
            )
        rate = 100 * HUBBLE * EXPANSION_RATE
        universe = {"h": HUBBLE, "H [internal units]": rate, "Omega_cdm": 0.25, "Omega_b": 0.05, "Omega_lambda": 0.7}
        file.create_group("Cosmology").attrs.update(universe)
        file["PartType1/Coordinates"], file["PartType1/Velocities"] = positions, velocities
        file["PartType1/Masses"] = np.ones(len(positions))
    return path
