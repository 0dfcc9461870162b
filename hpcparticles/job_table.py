"""The table of jobs. It imports nothing, so that naming a job costs nothing until it runs."""

from __future__ import annotations

from typing import NamedTuple


class Job(NamedTuple):
    """Its key is its results' `kind`, and its name in `jobs`, in `plots` and, if it has a command, in `cli`."""

    result: str  # public, in the folder's result.py
    command: str  # its line in --help; empty if it has none
    writers: dict[str, str]  # for each suffix besides HDF5 and pictures, the function in `outputs` that writes it
    points: str = ""  # the field of its result that another job takes as positions


_TABLE = {".csv": "tables.write_table"}
_POINTS = {".vtp": "vtk.write_points"}
_ATOMS = (
    _POINTS
    | dict.fromkeys((".xyz", ".extxyz"), "xyz.write_xyz")
    | dict.fromkeys((".dump", ".lammpstrj"), "lammps_dump.write_dump")
)
_FITS = dict.fromkeys((".fits", ".fit"), "fits.write_fits")
_GRID = _FITS | {".vti": "vtk.write_image_data"}
PARTICLE_WRITERS = _TABLE | _ATOMS

# Its `passes` runs a job's first-use trial. It is named here, since it imports the jobs.
TRIAL_MODULE = "hpcparticles.selfcheck.trial"

JOBS = {
    "density": Job("Density", "a density grid or projection of particles", _GRID | _TABLE),
    "halos": Job("Halos", "friends-of-friends halos of a snapshot", _TABLE, points="centers"),
    "profiles": Job("Profiles", "the density in shells or rings about many centers", _TABLE),
    "stamps": Job("Stamps", "images of many halos, from one reading of a snapshot", _FITS, points="centers"),
    "lens": Job("Lens", "convergence, deflection, shear and magnification of images", _FITS | _TABLE),
    "spectrum": Job("Spectrum", "the power spectrum of particles in a periodic box", _TABLE),
    "tessellate": Job(
        "Tessellation",
        "the Voronoi cell of each particle",
        _TABLE | _ATOMS | {".vtu": "vtk.write_polyhedra"},
        points="positions",
    ),
    "triangulate": Job("Triangulation", "the Delaunay triangulation of points", _TABLE, points="positions"),
    "interpolate": Job(
        "Interpolation",
        "values and gradients between scattered points",
        _TABLE | _ATOMS | _GRID,
        points="at",
    ),
    "stencils": Job(
        "Stencils",
        "nearest-neighbor stencils, orderings and RBF-FD weights",
        _ATOMS | {".npz": "matrices.write_npz", ".mtx": "matrices.write_matrix_market"},
        points="points",
    ),
    "neighbors": Job("Neighbors", "neighbor lists, by a cutoff, a count or Voronoi faces", _TABLE),
    "pair_correlation": Job("PairCorrelation", "g(r) or ξ(r), from exact counts of pairs", _TABLE),
    "nodes": Job("Nodes", "even nodes in a shape, for RBF-FD", _TABLE | _ATOMS, points="points"),
    "halftone": Job(
        "Stipples",
        "stipple an image with electrostatic dots",
        dict.fromkeys((".svg", ".png", ".csv"), "dots.write_dots") | _POINTS | {".gcode": "dots.write_gcode"},
        points="points",
    ),
    "pack": Job(
        "Packing",
        "a saturated random packing of shapes made of disks",
        _TABLE | _ATOMS | {".json": "record.write_json"},
        points="poses",
    ),
}
