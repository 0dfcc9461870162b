"""Particle files, written from each format's description."""

import gzip
import struct

import gsd.hoomd
import h5py
import numpy as np
import scipy.io

POSITIONS = np.random.default_rng(0).random((12, 3)).astype("f4").astype(float) * 8
MASSES = np.array([1, 2, 3, 4, *[0.5] * 5, 6, 7, 8.0])
TYPES = np.array([0] * 4 + [1] * 5 + [4] * 3)
MASS_TABLE = [0, 0.5, 0, 0, 0, 0]
PART_OF = np.array([0, 0, 1, 1, 0, 0, 0, 0, 0, 1, 1, 1])  # each part lacks a type


def gadget_binary(path, order="<", real="f4", labelled=False, parts=1):
    for part in range(parts):
        rows = PART_OF % parts == part
        counts, totals = np.bincount(TYPES[rows], minlength=6), np.bincount(TYPES, minlength=6)
        header = struct.pack(
            f"{order}6i6d2d2i6i2i4d", *counts, *MASS_TABLE, 1, 0, 0, 0, *totals, 0, parts, 8, 0.3, 0.7, 0.7
        ).ljust(256, b"\0")
        blocks = {
            "POS ": (POSITIONS[rows], real),
            "VEL ": (-POSITIONS[rows], real),
            "ID  ": (np.flatnonzero(rows), "u4"),
            "MASS": (MASSES[rows & (TYPES != 1)], real),
        }
        records = []
        for label, data in {
            "HEAD": header,
            **{label: values.astype(order + code).tobytes() for label, (values, code) in blocks.items()},
        }.items():
            records += [label.encode() + struct.pack(f"{order}i", len(data) + 8)] * labelled + [data]
        guards = [struct.pack(f"{order}i", len(record)) for record in records]
        target = path if parts == 1 else path.with_name(f"{path.name}.{part}")
        target.write_bytes(b"".join(guard + record + guard for guard, record in zip(guards, records)))
    return target


def gadget_hdf5(path, parts=1, swift=False):
    for part in range(parts):
        target = path if parts == 1 else path.with_name(f"{path.name}.{part}.hdf5")
        with h5py.File(target, "w") as file:
            own = PART_OF % parts == part
            header = {"NumPart_ThisFile": np.bincount(TYPES[own], minlength=6 + swift), "MassTable": MASS_TABLE}
            file.create_group("Header").attrs.update(
                header | {"BoxSize": [8.0] * 3 if swift else 8.0, "NumFilesPerSnapshot": [parts] if swift else parts}
            )
            for kind in np.unique(TYPES[own]):
                rows, group = own & (kind == TYPES), file.create_group(f"PartType{kind}")
                group["Coordinates"], group["Velocities"] = POSITIONS[rows], -POSITIONS[rows]
                if kind != 1:
                    group["DynamicalMasses" if swift and kind else "Masses"] = MASSES[rows]
    return target


def tipsy(path, order=">"):
    rows = np.column_stack([MASSES, POSITIONS, -POSITIONS, np.ones((12, 5))]).astype(f"{order}f4")
    path.write_bytes(
        struct.pack(f"{order}d6i", 1, 12, 3, 4, 5, 3, 0)
        + b"".join(part.tobytes() for part in (rows[:4], rows[4:9, :9], rows[9:, :11]))
    )
    return path


def lines(*columns, separator=" "):
    return "".join(separator.join(map(repr, row)) + "\n" for row in np.column_stack(columns).tolist())


def text(path, content, encoding="utf-8"):
    path.write_bytes(content.encode(encoding))
    return path


def lammps(path, style="", tilt=None):
    bounds = "pp pp pp\n" + "-8 8\n" * 3 if tilt is None else "xy xz yz pp pp pp\n" + f"-8 8 {tilt}\n" * 3
    head = f"ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n12\nITEM: BOX BOUNDS {bounds}"
    head += f"ITEM: ATOMS id mass x{style} y{style} z{style}\n"
    frames = [(each + 8) / 16 if "s" in style else each for each in (POSITIONS, -POSITIONS)]
    return text(path, "".join(head + lines(np.arange(1, 13), MASSES, frame).replace(".0 ", " ") for frame in frames))


def xyz(path, extended=False, cell="8 0 0 0 8 0 0 0 8"):
    comment = f'Lattice="{cell}" Properties=species:S:1:pos:R:3:masses:R:1' if extended else "two frames"
    frames = [lines(each, *[MASSES] * extended).splitlines() for each in (POSITIONS, -POSITIONS)]
    return text(path, "".join(f"12\n{comment}\n" + "".join(f"Dy {row}\n" for row in frame) for frame in frames))


def ply(path, order=""):
    format = {"": "ascii", "<": "binary_little_endian", ">": "binary_big_endian"}[order]
    properties = "".join(f"property double {name}\n" for name in ("mass", "x", "y", "z"))
    head = f"ply\nformat {format} 1.0\ncomment a cloud\nelement vertex 12\n{properties}"
    head += "element face 0\nproperty list uchar int vertex_indices\nend_header\n"
    body = (
        np.column_stack([MASSES, POSITIONS]).astype(f"{order}f8").tobytes()
        if order
        else lines(MASSES, POSITIONS).encode()
    )
    path.write_bytes(head.encode() + body)
    return path


def saved(path, save):
    with path.open("wb") as stream:
        save(stream)
    return path


def hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)
    return path


IDS = 2**60 + np.arange(12)[::-1]
DATA_COLUMNS = {
    "atomic": "{type}",
    "charge": "{type} -0.5",
    "molecular": "7 {type}",
    "full": "1 {type} 0",
    "sphere": "{type} 2 {density}",
}


def lammps_data(path, style="atomic", comment=True, images=False, masses_last=False):
    head = "\n\n12 atoms # all\n12 atom types\n\n" + "".join(f"-8 8 {axis}lo {axis}hi\n" for axis in "xyz")
    rows = [
        f"{IDS[row]} {DATA_COLUMNS[style].format(type=row + 1, density=MASSES[row] * 0.75 / np.pi)} "
        f"{line}{' 0 -1 2' * images}\n"
        for row, line in enumerate(lines(POSITIONS).splitlines())
    ]
    sections = [
        "Masses\n\n" + "".join(f"{row + 1} {mass} # a type\n" for row, mass in enumerate(MASSES))
        if style != "sphere"
        else "",
        "Velocities\n\n" + "".join(f"{each} 1 2 3\n" for each in IDS),
        f"Atoms{f' # {style}' * comment}\n\n" + "".join(rows),
    ]
    return text(path, "\n".join([head, *(sections[::-1] if masses_last else sections)]))


def generic_io(path, order="<", filter=None):
    columns = {"x": (5, POSITIONS[:, 0], "f4"), "y": (9, POSITIONS[:, 1], "f4"), "z": (17, POSITIONS[:, 2], "f8")}
    columns |= {"id": (2, IDS, "i8"), "vy": (1, -POSITIONS[:, 1], "f4"), "mass": (1, MASSES, "f4")}
    shares, ranks_at = [slice(0, 5), slice(5, 5), slice(5, 12)], 168 + 272 * len(columns)
    blocks_at = ranks_at + 48 * 3
    size = blocks_at + 48 * 3 * len(columns) * (filter is not None)
    head = (b"HACC01L\0" if order == "<" else b"HACC01B\0") + struct.pack(
        f"{order}12Q6d2Q",
        size,
        12,
        3,
        1,
        1,
        len(columns),
        272,
        168,
        3,
        48,
        ranks_at,
        168,
        0,
        0,
        0,
        8,
        8,
        8,
        48 * (filter is not None),
        blocks_at,
    )
    head += b"".join(
        struct.pack(f"{order}256s2Q", name.encode(), flags, int(code[1])) for name, (flags, _, code) in columns.items()
    )
    body = blocks = b""
    for rank, rows in enumerate(shares):
        head += struct.pack(f"{order}6Q", rank, 0, 0, rows.stop - rows.start, size + 8 + len(body), rank)
        for _, values, code in columns.values():
            data = values[rows].astype(order + code).tobytes()
            blocks += b"" if filter is None else struct.pack(f"{order}32s2Q", filter, size + 8 + len(body), len(data))
            body += data + bytes(8)
    path.write_bytes(head + blocks + bytes(8) + body)
    return path


def hoomd(path, box=(16, 16, 16, 0, 0, 0)):
    with gsd.hoomd.open(path, "w") as file:
        for positions in (POSITIONS, -POSITIONS, POSITIONS):
            frame = gsd.hoomd.Frame()
            frame.configuration.box, particles = box, frame.particles
            particles.N, particles.position, particles.mass, particles.diameter = 12, positions, MASSES, MASSES / 4
            particles.types, particles.typeid = ["gas", "dark"], TYPES == 1
            file.append(frame)
    return path


def packed(write, compress):
    def write_packed(path):
        path.write_bytes(compress(write(path).read_bytes()))
        return path

    return write_packed


CATALOG = np.rec.fromarrays([IDS, *POSITIONS.T, MASSES], names="id,x,y,z,mass")
WITH_MASSES = {
    "lammps data": lambda path: lammps_data(path, "full", comment=False, images=True, masses_last=True),
    "generic io": generic_io,
    "generic io big with blocks": lambda path: generic_io(path, ">", b""),
    "gsd": hoomd,
    "lammps gzip": packed(lammps, gzip.compress),
    "structured npy": lambda path: saved(path, lambda stream: np.save(stream, CATALOG)),
    "hdf5 columns": lambda path: hdf5(path, other=-POSITIONS, **{name: CATALOG[name] for name in CATALOG.dtype.names}),
    "gadget 1": gadget_binary,
    "gadget 1 big double": lambda path: gadget_binary(path, ">", "f8"),
    "gadget 2": lambda path: gadget_binary(path, labelled=True),
    "gadget 2 big parts": lambda path: gadget_binary(path, ">", labelled=True, parts=2),
    "gadget hdf5": gadget_hdf5,
    "swift parts": lambda path: gadget_hdf5(path, parts=2, swift=True),
    "tipsy": tipsy,
    "tipsy native": lambda path: tipsy(path, "<"),
    "lammps": lammps,
    "lammps scaled": lambda path: lammps(path, "su", tilt=0),
    "extended xyz": lambda path: xyz(path, extended=True),
    "ply text": ply,
    "ply big": lambda path: ply(path, ">"),
    "npz": lambda path: saved(
        path, lambda stream: np.savez_compressed(stream, pos=POSITIONS, vel=-POSITIONS, mass=MASSES)
    ),
    "matlab": lambda path: saved(path, lambda stream: scipy.io.savemat(stream, {"cloud": POSITIONS, "mass": MASSES})),
    "hdf5": lambda path: hdf5(path, **{"run/cloud": POSITIONS, "run/Masses": MASSES}),
    "csv": lambda path: text(path, "Mass,X,Y,Z\n" + lines(MASSES, POSITIONS, separator=",")),
}
WITHOUT_MASSES = {
    "npy": lambda path: saved(path, lambda stream: np.save(stream, POSITIONS)),
    "npy by column": lambda path: saved(path, lambda stream: np.save(stream, np.asfortranarray(POSITIONS, ">f4"))),
    "xyz": xyz,
    "obj": lambda path: text(
        path, "# a mesh\n" + "".join(f"v {row} 1\nvn 0 0 1\n" for row in lines(POSITIONS).splitlines()) + "f 1 2 3\n"
    ),
    "triangle": lambda path: text(
        path,
        "# nodes\n12 3 0 1\n" + "".join(f"{row} {line} 0\n" for row, line in enumerate(lines(POSITIONS).splitlines())),
    ),
    "bare table": lambda path: text(path, lines(POSITIONS)),
}
FORMATS = WITH_MASSES | WITHOUT_MASSES


def examples(folder):
    """The files that the manual's examples name."""
    with h5py.File(gadget_hdf5(folder / "snapshot.hdf5"), "r+") as file:
        file.create_group("Parameters").attrs.update(
            UnitLength_in_cm=3.0857e21, UnitMass_in_g=1.989e43, HubbleParam=0.7
        )
        file["Parameters"].attrs.update(ComovingIntegrationOn=1, Omega0=0.3, OmegaLambda=0.7)
        file["Header"].attrs.update(Time=1.0, Redshift=0.0)
        file["PartType0/SmoothingLength"] = np.ones(4)
        file["PartType0/InternalEnergy"] = np.full(4, 100.0)
        file["PartType0/Velocities"][...] = np.cross([1, 2, 3], POSITIONS[TYPES == 0])
    rows = np.random.default_rng(0).random((2, 50, 3)) @ [[9, 0, 0], [2, 9, 0], [1, 1, 9]]
    header = '50\nLattice="9 0 0 2 9 0 1 1 9" Properties=species:S:1:pos:R:3\n'
    frames = ("".join(f"{kind} {x} {y} {z}\n" for kind, (x, y, z) in zip(["Cu", "Zr"] * 25, frame)) for frame in rows)
    (folder / "glass.xyz").write_text("".join(header + frame for frame in frames))
