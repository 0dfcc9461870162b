"""Each format is read back by its own ecosystem's reader."""

import re

import ase.io
import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.wcs import WCS
from clouds import cloud
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersCore import vtkCellCenters
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOHDF import vtkHDFReader
from vtkmodules.vtkIOXML import vtkXMLImageDataReader, vtkXMLPolyDataReader, vtkXMLUnstructuredGridReader

import hpcparticles as hp
from hpcparticles.backend.disk import DiskRows
from hpcparticles.outputs import slabs

BOX, NAME = ((1, 2, 3), (3, 5, 7)), 'heat <&">\né'
POINTS = BOX[0] + cloud("uniform", 200) * [2, 3, 4]


@pytest.fixture
def saved(team, tmp_path):
    def save(result, name, **options):
        hp.save(result, path := team.once(lambda: tmp_path / name), comm=team.comm, **options)
        return path

    return save


def grid_of(team, **options):
    particles = hp.Particles(team.part(POINTS), units=hp.Units("kpc", "Msun"))
    return hp.estimate_density(
        particles, (5, 4, 7), box=BOX, weight={NAME: team.part(POINTS[:, 0])}, **options, **team.options
    )


def through(stage, source):
    stage.SetInputData(source) if hasattr(source, "GetCellData") else stage.SetFileName(str(source))
    stage.Update()
    return stage.GetOutput()


@pytest.mark.parametrize("project", [None, "y"])
@pytest.mark.rerun(project=None)
def test_fits(team, saved, project):
    grid = grid_of(team, project=project)
    with fits.open(saved(grid, "grid.fits")) as file:
        file.verify("exception")
        assert_array_equal(file[0].data.T, team.join(grid.values))
        assert_array_equal(file[1].data.T, team.join(grid.fields[NAME]))
        assert units.Unit(file[0].header["BUNIT"], format="fits") == units.Msun / units.kpc ** len(grid.shape)
        last = WCS(file[0].header).pixel_to_world(*np.subtract(grid.shape, 1))
        assert_allclose(
            [each.to_value("kpc") for each in last], grid.origin + (np.array(grid.shape) - 0.5) * grid.spacing
        )


def test_a_grid_on_the_disk_is_transposed_in_tiles(team, saved, monkeypatch):
    grid = grid_of(team)
    on_disk = DiskRows(None, grid.values.shape)
    on_disk[0 : len(on_disk)] = grid.values
    object.__setattr__(grid, "values", on_disk)
    for name in ("_LEAST_ROUND_BYTES", "_MOST_ROUND_BYTES"):
        monkeypatch.setattr(slabs, name, 200)
    assert_array_equal(fits.getdata(saved(grid, "grid.fits")).T, team.join(on_disk[:]))


@pytest.mark.parametrize("project", [None, "y"])
@pytest.mark.parametrize(("name", "reader"), [("grid.vti", vtkXMLImageDataReader), ("grid.h5", vtkHDFReader)])
def test_paraview_puts_each_value_in_its_place(team, saved, name, reader, project):
    grid = grid_of(team, project=project)
    image = through(reader(), saved(grid, name))
    centers = vtk_to_numpy(through(vtkCellCenters(), image).GetPoints().GetData())[:, : len(grid.shape)]
    cells = tuple(((centers - grid.origin) // grid.spacing).astype(int).T)
    assert len(centers) == np.prod(grid.shape)
    assert image.GetCellData().GetNumberOfArrays() == 2
    assert_array_equal(vtk_to_numpy(image.GetCellData().GetArray("density")), team.join(grid.values)[cells])


def test_xarray():
    grid = hp.estimate_density(hp.Particles(POINTS, units=hp.Units("kpc", "Msun")), (5, 4, 7), box=BOX, project="y")
    array = grid.to_xarray()
    assert (array.dims, array.units, array.z.units) == (("x", "z"), "Msun/kpc**2", "kpc")
    assert array.sel(x=2.9, z=3.7, method="nearest") == grid.values[4, 1]


@pytest.mark.parametrize("dims", [2, 3])
def test_cells_as_polyhedra_have_their_volumes(team, saved, dims):
    with pytest.warns(hp.InputWarning) if team.rank == 0 else np.errstate():
        cells = hp.tessellate(
            team.part(np.r_[POINTS[:40], [[9, 9, 9]], POINTS[40:]][:, :dims]),
            box=np.array(BOX)[:, :dims],
            shapes=True,
            **team.options,
        )
    mesh = through(vtkCellSizeFilter(), through(vtkXMLUnstructuredGridReader(), saved(cells, "cells.vtu")))
    assert_allclose(
        vtk_to_numpy(mesh.GetCellData().GetArray("Volume" if dims == 3 else "Area")),
        team.join(cells.volumes),
        rtol=1e-3,
    )


@pytest.mark.parametrize(
    "edges", [np.diag([2, 3, 4]), [[2, 0, 0], [-1, 3, 0], [0.5, 1, 4]], [[2, 1, 0], [0, 3, 1], [1, 0, 4]]]
)
@pytest.mark.parametrize("name", ["cells.xyz", "cells.dump", "cells.vtp"])
def test_values_at_atoms(team, saved, name, edges):
    atoms = ase.Atoms("Cu100Zr100", cloud("uniform", 200) @ edges, cell=edges, pbc=(True, True, False))
    cells = hp.tessellate(atoms[team.part(np.arange(200))], **team.options)
    path = saved(cells, name)
    if name.endswith("vtp"):
        points = through(vtkXMLPolyDataReader(), path)
        assert_array_equal(vtk_to_numpy(points.GetPoints().GetData()), atoms.positions)
        assert_array_equal(vtk_to_numpy(points.GetPointData().GetArray("volume")), team.join(cells.volumes))
        return
    back = ase.io.read(path, format="extxyz" if name.endswith("xyz") else "lammps-dump-text")
    assert (back.get_chemical_symbols(), back.pbc.tolist()) == (atoms.get_chemical_symbols(), [True, True, False])
    assert_allclose(np.r_[back.cell, back.positions], np.r_[edges, atoms.positions], atol=1e-12)
    assert_array_equal(hp.read_particles(path, fields=["volume"]).fields["volume"], team.join(cells.volumes))


def test_a_plot_has_its_size_in_every_format(team, saved):
    image = np.ones((20, 40))
    image[:5, :10] = 0  # the upper left corner
    dots = hp.stipple(image, page="100x60mm", pen="2mm", margin=10, iterations=3, **team.options)
    table = np.loadtxt(saved(dots, "dots.csv"), delimiter=",", skiprows=1)
    assert_allclose(table, 10 + 2 * team.join(dots.points), atol=1e-5)
    code = saved(dots, "dots.gcode", pen_up="M5", pen_down="M3 S90;G4 P0.1", feed=900).read_text()
    moves = re.findall(r"G1 X(\S+) Y(\S+) F900\nM3 S90\nG4 P0.1\nM5\n", code)
    assert_allclose(np.array(moves, float), table * [1, -1] + [0, 60], atol=1e-3)
    assert_allclose(
        dots._travel(hp.parallel.communicator.Communicator.of(team.comm)),
        np.linalg.norm(np.diff(table, axis=0), axis=1).sum(),
        rtol=1e-5,
    )
    with Image.open(saved(dots, "dots.png")) as picture:
        assert_allclose(picture.width / picture.info["dpi"][0] * 25.4, 80, rtol=1e-3)


def test_a_name_from_a_file_is_no_formula(tmp_path):
    hp.save(hp.tessellate(hp.Particles(POINTS[:2], elements=np.array(['=A1,"', "Cu"]))), tmp_path / "cells.csv")
    assert (tmp_path / "cells.csv").read_text().splitlines()[1].endswith(',"\'=A1,"""')


@pytest.mark.parametrize("command", ["", " ; "])
def test_a_pen_that_would_never_lift_is_refused(tmp_path, command):
    dots = hp.stipple(np.full((8, 8), 0.7), page="A6", pen="8mm", iterations=0)
    with pytest.raises(hp.InputError, match="pen_up must be a command"):
        hp.save(dots, tmp_path / "plot.gcode", pen_up=command)
