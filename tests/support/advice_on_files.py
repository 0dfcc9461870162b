"""The cases of advice.py for the refusals of readers."""

import gzip
import os
import zipfile
from functools import partial
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import snapshots
import tifffile
import writers
from astropy.io import fits
from PIL import Image

import hpcparticles as hp

POINTS = np.random.default_rng(0).random((60, 3))
ROWS = writers.lines(POINTS, separator=",")
DATA = "\n\n2 atoms\n2 atom types\n0 1 xlo xhi\n0 1 ylo yhi\n0 1 zlo zhi\n\nAtoms{}\n\n1 {} .1 .2 .3\n2 {} .4 .5 .6\n"
DUMP = (
    "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n1\nITEM: BOX BOUNDS pp pp pp\n0 9\n0 9\n0 9\nITEM: ATOMS x y z\n1 2 3\n"
)
AHF = "#ID(1)\thostHalo(2)\tMhalo(3)\tnpart(4)\tXc(5)\tYc(6)\tZc(7)\tRhalo(8)\n1\t0\t1e12\t9\t1\t2\t3\t1\n"
ROCKSTAR = (
    "#id m200b r200b vmax x y z\n#Bounds: ({}, 0, 0) - ({}, 2, 2)\n#a = 1\n#Box size: 2 Mpc/h\n1 1e12 1 1 1 1 1\n"
)
PLY = (
    "ply\nformat ascii 1.0\nelement vertex 3\nproperty float x\nproperty float y\nproperty float z\nelement face 1\n"
    "property list uchar int vertex_indices\nend_header\n0 0 0\n1 0 0\n0 1 0\n3 0 1 2\n"
)
CUT = "40\n\n" + "Ar 1.500 1.500 1.500\n" * 39 + "Ar 1.250 1.250 1.2"
TREE = "#scale(0) id(1) vmax(2) x(3) y(4) z(5)\n1\n#tree 0\n1.0 0 9 1 2 3\n"


def written(content, name="input"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def read(text, name="input", **keywords):
    return hp.read_particles(written(text, name), **keywords)


def arrays(stored, **keywords):
    np.savez("arrays.npz", **stored)
    return hp.read_particles("arrays.npz", **keywords)


def snapshot(gas=None, attributes=None, **header):
    """Dark matter with velocities, and perhaps gas."""
    path = Path("box.hdf5")
    path.unlink(missing_ok=True)
    snapshots.gadget4(
        path, POINTS, 1.0, datasets={"Velocities": POINTS, "Potential": POINTS[:, 0], "SmoothingLength": POINTS[:, 0]}
    )
    with h5py.File(path, "r+") as file:
        file["Header"].attrs.update(header)
        if gas is not None:
            file.create_group("PartType0").update(gas, Coordinates=POINTS)
        for kind, size in (attributes or {}).items():
            file[f"PartType{kind}/Coordinates"].attrs["to_cgs"] = size
    return path


def image(positions=POINTS, grid=4, **keywords):
    return hp.estimate_density(positions, grid, **{"project": "z", "method": "ngp"} | keywords)


def map_of_file(mean, **keywords):
    return image(hp.read_particles(snapshot(), **keywords), mean=mean)


def with_gas(gas, attributes=None, **keywords):
    return hp.read_particles(snapshot(gas, attributes), **keywords)


def on_a_small_node(side):
    Image.new("L", (side, side)).save("image.png")
    with mock.patch("hpcparticles.inputs.images.node_room", return_value=1000):
        return hp.read_image("image.png")


def tiff(samples, reader, **options):
    tifffile.imwrite("image.tif", samples, **options)
    return reader("image.tif")


def stipple_opened(path):
    with Image.open(path) as opened:
        opened.load()
        return hp.stipple(opened, iterations=0)


def in_mode(mode):
    return hp.stipple(Image.new(mode, (4, 4), (99, 99, 99)), color="cmyk", iterations=0)


def spreadsheet():
    with zipfile.ZipFile("table.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    return hp.read_particles("table.xlsx")


def tables(**keywords):
    table = np.rec.fromarrays(POINTS.T, names="x,y,z")
    fits.HDUList([fits.PrimaryHDU(), fits.BinTableHDU(table), fits.BinTableHDU(table)]).writeto(
        "a.fits", overwrite=True
    )
    return hp.read_particles("a.fits", **keywords)


def parts(texts):
    names = [written(text, name) for name, text in texts.items()]
    return hp.read_catalog(names[0])


def packed_array():
    np.save("points.npy", POINTS)
    return gzip.compress(Path("points.npy").read_bytes())


COLUMNS = {"columns": "1,2,3"}
HEAVY = {"Masses": np.ones(60)}


OF_FILES = {
    "cannot tell what the columns": (partial(read, writers.lines(POINTS, POINTS)), COLUMNS),
    "cannot tell the coordinates among": (partial(read, "x,b,z\n" + ROWS), COLUMNS),
    "several columns are named": (partial(read, "x,x,y\n" + ROWS), COLUMNS),
    "may be a point or the numbers of the columns": (partial(read, "0,1,2\n" + ROWS, **COLUMNS),),
    "so it may be a total": (partial(read, "x,y,z\n" + ROWS + writers.lines([POINTS.sum(0)], separator=",")),),
    "its coordinates have different units": (partial(read, "x [m],y [s],z [m]\n" + ROWS), {"columns": "x,y,z"}),
    "names no unit of mass; to use it": (partial(read, "x,y,mass [s]\n" + ROWS), {"columns": "x,y,mass"}),
    "gives a count of": (partial(read, "99\n" + ROWS), COLUMNS),
    "whole numbers that may be ids": (
        partial(read, "".join(f"{3 * n} .5 .{n}\n" for n in range(30))),
        {"columns": "2,3"},
    ),
    "counts the rows": (partial(read, writers.lines(np.arange(60), POINTS[:, :2])), {"columns": "2,3"}),
    "a header of its own": (partial(read, "a\nb\nc\nd\ne\nf\n1 atom\n2 kinds\n" + writers.lines(POINTS)), COLUMNS),
    "the table looks transposed": (partial(read, text=writers.lines(POINTS.T)), COLUMNS, {"text": ROWS}),
    "the comma may be a thousands": (partial(read, text="x;y\n1,234;5\n827;6\n"), {"text": "x;y\n1234;5\n827;6\n"}),
    "the point may be a thousands": (
        partial(read, text="x;y\n28.460;5\n827;6\n"),
        {"text": "x;y\n28460;5\n827;6\n"},
        {"text": "x;y\n28.460;5\n827.000;6\n"},
    ),
    "may be a comment, or a row": (
        partial(read, text="name,x,y\na,1,2\n# 3,1.5,2.5\nb,3,4\n"),
        {"text": 'name,x,y\na,1,2\n"# 3",1.5,2.5\nb,3,4\n'},
    ),
    "is not in UTF-8": (
        partial(read, text=b"type,x,y\n" + b"a,1.5,2.5\n" * 7000 + b"\xe9,1,2\n", fields=["type"]),
        {"text": "type,x,y\n" + "a,1.5,2.5\n" * 7000 + "é,1,2\n"},
    ),
    "if it is whole, end that line": (
        partial(read, text=CUT),
        {"text": CUT + "\n"},
    ),
    "read_frames takes a range": (
        partial(read, DUMP, frame=slice(0, 1)),
        lambda: list(hp.read_frames("input", slice(0, 1))),
    ),
    "is not read; have LAMMPS write a dump": (partial(read, text=DATA.format(" # smd", 1, 1)), {"text": DUMP}),
    "fields tell none": (
        partial(
            read, text=DATA.format("", "1 1 0 .5", "1 1 0 .5").replace(".3\n", ".3 .5\n").replace(".6\n", ".6 .5\n")
        ),
        {"text": DATA.format(" # full", "1 1 0", "1 1 0")},
    ),
    "do not fit the style": (
        partial(read, text=DATA.format("", "9 9", "9 9")),
        {"text": DATA.format(" # charge", "1 9", "2 9")},
    ),
    "its rows fit the atom styles": (
        partial(read, text=DATA.format("", "1 2", "2 1")),
        {"text": DATA.format(" # charge", "1 2", "2 1")},
    ),
    "LAMMPS local dump": (partial(read, text=DUMP.replace("ATOMS", "ENTRIES")), {"text": DUMP}),
    "LAMMPS grid dump": (partial(read, text=DUMP.replace("NUMBER OF ATOMS", "DIMENSION")), {"text": DUMP}),
    "several arrays could be the positions": (partial(arrays, {"a": POINTS, "b": POINTS}), {"dataset": "a"}),
    "nor x, y and z; choose with": (partial(arrays, dict(zip("abc", POINTS.T))), {"dataset": "a,b,c"}),
    "columns; choose one, from": (
        partial(map_of_file, mean="Velocities:0", fields=["Velocities"]),
        {"fields": ["Velocities:0"]},
    ),
    "write a column as": (partial(map_of_file, "Velocities:2", fields=["Velocities[2]"]), {"fields": ["Velocities:2"]}),
    "it has several tables": (tables, {"dataset": "2"}),
    "not a regular file": (partial(hp.read_particles, os.devnull), partial(read, ROWS)),
    "unpack it first": (lambda: read(packed_array()), lambda: read(gzip.decompress(packed_array()))),
    "it is a spreadsheet": (spreadsheet, partial(read, ROWS)),
    "GenericIO with compressed blocks": (
        lambda filter=b"BLOSC": hp.read_particles(writers.generic_io(Path("input"), filter=filter)),
        {"filter": b""},
    ),
    "only gas has a temperature": (partial(with_gas, HEAVY | {"InternalEnergy": np.ones(60)}, fields=["temperature"]),),
    "no entry in MassTable": (partial(with_gas, {}), {"types": "dark"}),
    "in different units; choose one": (partial(with_gas, HEAVY, {0: 1.0, 1: 2.0}), {"types": "gas"}),
    "and `memory` leaves": (partial(read, "x,y,z\n" + ROWS, memory=100), {"memory": "1MiB"}),
    "AHF before version 1.0": (
        lambda text=AHF.replace("hostHalo", "nvpart"): hp.read_catalog(written(text, "a.z0.000.AHF_halos")),  # noqa: B008
        {"text": "x,y,z\n1,2,3\n"},
    ),
    "of its box, so a part is missing": (
        partial(parts, {"halos_3.0.ascii": ROCKSTAR.format(0, 1)}),
        partial(parts, {"halos_3.1.ascii": ROCKSTAR.format(1, 2)}),
    ),
    "to read this part alone": (partial(parts, {"tree_1_0_0.dat": TREE}), partial(parts, {"one.dat": TREE})),
    "cannot tell x, y and a radius": (
        lambda text="a,b,c,e\n1,2,3,4\n": hp.read_shape(written(text)),
        {"text": "x,y,radius,e\n1,2,3,4\n"},
    ),
    "name the columns x, y and radius": (
        lambda text="0,1,2\n0.5,0.5,1.5\n1.5,0.5,1.5\n": hp.read_shape(written(text)),
        {"text": "x,y,radius\n0.5,0.5,1.5\n1.5,0.5,1.5\n"},
    ),
    "so white is unknown": (
        partial(tiff, samples=np.array([[0, 100_000]], "i4"), reader=hp.read_image),
        {"samples": np.array([[0, 60_000]], "u2")},
    ),
    "deep colors in separate planes": (
        partial(
            tiff, np.full((3, 4, 4), 30_000, "u2"), reader=stipple_opened, photometric="rgb", planarconfig="separate"
        ),
        {"reader": hp.read_image},
    ),
    "scale the image down": (partial(on_a_small_node, side=99), {"side": 4}),
    "its faces count back from vertices": (
        lambda: hp.read_surface(written("v 0 0 0\nv 1 0 0\nv 0 1 0\nf -1 -2 -3\nv 0 0 1\nf -1 -2 -3\n", "a.obj")),
        lambda: hp.read_surface(written(PLY, "a.ply")),
    ),
    "its colors are Lab": (partial(in_mode, mode="LAB"), {"mode": "RGB"}),
}
