"""Every field reaches each format's own reader, whatever its name and its type."""

import xml.etree.ElementTree as ElementTree

import ase.io
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from astropy.io import fits
from clouds import cloud
from numpy.testing import assert_allclose, assert_array_equal
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOHDF import vtkHDFReader
from vtkmodules.vtkIOXML import vtkXMLImageDataReader, vtkXMLPolyDataReader

import hpcparticles as hp
from hpcparticles.outputs.text_rows import Coded, Rounded, format_rows, separated_rows

POINTS = cloud("uniform", 12)
NAMES = [
    *("Fe", "Fe/H", "Fe_H", "Fe.H", "a//b", "ρ", "σ", "rho", "密度", "$\\x{$", 'a "b", c', "T", "t", "=1", "'=1"),
    *("", " ", ".", "caf\udce9", "new\nline", "new\tline", "n" * 70 + "1", "n" * 70 + "2", "vtkGhostType", "STAMPS"),
    *(
        "id",
        "type",
        "element",
        "species",
        "pos",
        "pos0",
        "Position",
        "frame",
        "masses",
        "Z",
        "energy",
        "color",
        "elements",
        "i_n",
    ),
]
NUMBERED = {name: np.full(len(POINTS), number + 0.5) for number, name in enumerate(NAMES)}
WORDS = np.array(["a b", "a_b", "Cα", "Cβ"] * 3)
TYPED = {
    "flag": np.arange(12) < 4,
    "half": np.arange(12, dtype=np.float16) / 4,
    "single": POINTS[:, 0].astype(">f4"),
    "long": POINTS[:, 1].astype(np.longdouble),
    "large": np.arange(12, dtype=np.uint64) + 2**40,
    "spin0": np.arange(12, dtype=np.int8) - 6,
    "spin_0": np.arange(12.0) + 100,
    "spin": POINTS[::-1],
    "tensor": np.arange(48.0).reshape(12, 2, 2) + 200,
}


def vtk_output(reader, path):
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def vtk_arrays(data):
    return [vtk_to_numpy(data.GetArray(number)) for number in range(data.GetNumberOfArrays())]


READERS = {
    "csv": lambda path: [values.to_numpy() for _, values in pd.read_csv(path).items()],
    "xyz": lambda path: ase.io.read(path, parallel=False).arrays.values(),
    "dump": lambda path: ase.io.read(path, format="lammps-dump-text", parallel=False).arrays.values(),
    "vtp": lambda path: vtk_arrays(vtk_output(vtkXMLPolyDataReader(), path).GetPointData()),
    "h5": lambda path: hp.load(path).fields.values(),
}


def components(arrays):
    numbers = [each for each in arrays if each.dtype.kind in "biuf"]
    return {tuple(column) for each in numbers for column in each.reshape(12, -1).T.astype(float).round(9).tolist()}


@pytest.fixture
def saved(team, tmp_path):
    def save(result, name):
        hp.save(result, path := team.once(lambda: tmp_path / name), comm=team.comm)
        return path

    return save


def particles_with(team, fields, **columns):
    own = {name: team.part(values) for name, values in columns.items()}
    fields = {name: team.part(values) for name, values in fields.items()}
    return hp.Particles(team.part(POINTS), fields=fields, ranks=team.size, **own)


@pytest.mark.parametrize("suffix", READERS)
@pytest.mark.rerun(suffix="xyz")
def test_every_field_of_particles_arrives(team, saved, suffix):
    fields = NUMBERED | TYPED
    path = saved(particles_with(team, fields | {"word": WORDS}), f"out.{suffix}")
    assert components(fields.values()) <= components(READERS[suffix](path))
    if suffix != "vtp":
        assert_array_equal(hp.read_particles(path).positions, POINTS)


def test_hdf5_gives_names_back_as_they_were(team, saved):
    particles = particles_with(team, NUMBERED | {"word": WORDS})
    particles.parameters = {"Fe/H_unit": "dex", "names": NAMES, "many": list(map(str, range(5000)))}
    back = hp.load(saved(particles, "out.h5"))
    assert back.parameters == particles.parameters
    assert_array_equal(back.fields.pop("word"), WORDS)
    assert {name: values[0] for name, values in back.fields.items()} == {name: NUMBERED[name][0] for name in NAMES}


def fits_maps(path):
    with fits.open(path) as file:
        file.verify("exception")
        return [np.array(file[each.name].data) for each in file]


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("out.fits", fits_maps),
        ("out.vti", lambda path: vtk_arrays(vtk_output(vtkXMLImageDataReader(), path).GetCellData())),
        ("out.h5", lambda path: vtk_arrays(vtk_output(vtkHDFReader(), path).GetCellData())),
    ],
)
def test_every_map_arrives(saved, team, name, read):
    means = {name: team.part(values) for name, values in NUMBERED.items()}
    grid = hp.estimate_density(team.part(POINTS), 2, method="cic", mean=means, **team.options)
    found = {round(float(np.nanmax(values)), 6) for values in read(saved(grid, name))}
    assert {values[0] for values in NUMBERED.values()} <= found


@pytest.mark.parametrize("suffix", ["xyz", "dump"])
def test_names_that_are_no_elements_and_long_ids_reach_ase(team, saved, suffix):
    particles = particles_with(team, {}, ids=2**33 + np.arange(12), elements=WORDS)
    particles.parameters = {"timestep": 5000}
    path = saved(particles, f"out.{suffix}")
    atoms = ase.io.read(path, format="extxyz" if suffix == "xyz" else "lammps-dump-text", parallel=False)
    assert (len(set(atoms.arrays["type"])), atoms.info["timestep"]) == (4, 5000)
    back = hp.read_particles(path)
    assert_array_equal(back.ids, 2**33 + np.arange(12))
    assert back.elements.tolist() == ["a_b_2", "a_b", "Cα", "Cβ"] * 3


def test_vtk_gets_the_words_behind_its_numbers(team, saved):
    points = vtk_output(vtkXMLPolyDataReader(), saved(particles_with(team, {}, elements=WORDS), "out.vtp"))
    words = points.GetFieldData().GetAbstractArray("element")
    assert [words.GetValue(each - 1) for each in vtk_to_numpy(points.GetPointData().GetArray("element"))] == [*WORDS]


def test_names_of_halos_stay_text(team, saved):
    catalog = hp.Catalog(POINTS[:2], np.array(["$\\x{$", "é"]), np.ones(2))
    stamps = hp.stamps(team.part(POINTS), catalog, 4, width=1, method="cic", **team.options)
    assert fits.getdata(saved(stamps, "out.fits"), "STAMPS")["id"].tolist() == ["$\\x{$", "\\xe9"]
    assert ElementTree.parse(saved(stamps, "out.svg")).getroot().tag.endswith("svg")


def test_frames_share_a_table_only_under_the_same_columns(tmp_path):
    first, second = (hp.Particles(POINTS, fields={name: NUMBERED[name] for name in names}) for names in ("Tt", "tT"))
    hp.save_frames([first, second], tmp_path / "out.csv")
    assert set(pd.read_csv(tmp_path / "out.csv")["T"]) == {NUMBERED["T"][0]}
    with pytest.raises(hp.InputError, match="do not both have T, t"):
        hp.save_frames([first, hp.Particles(POINTS)], tmp_path / "out.csv")


@pytest.mark.parametrize("suffix", ["npz", "mtx"])
@pytest.mark.rerun(suffix="npz")
def test_a_renumbered_matrix_comes_with_its_numbering(team, saved, suffix):
    nodes = cloud("uniform", 80, 2)
    operators = {"dx": {"dx": 1}, "permutation": {"dx": 2}}
    stencils = hp.build_stencils(team.part(nodes), 12, order="hilbert", operators=operators, **team.options)
    folder = saved(stencils, f"out.{suffix}").parent
    for name, slope in {"dx": 1, "permutation": 2}.items():
        path = folder / f"out.{name}.{suffix}"
        matrix = scipy.sparse.load_npz(path) if suffix == "npz" else scipy.io.mmread(path)
        rows = np.load(path)["permutation"] if suffix == "npz" else np.loadtxt(folder / "out.permutation.txt", int)
        assert_allclose(matrix @ nodes[rows, 0], slope, atol=1e-8)


def text_of(chunks):
    return b"".join(map(bytes, chunks)).decode()


@pytest.mark.rerun
def test_numbers_are_written_as_python_writes_them():
    random = np.random.default_rng(0)
    edges = [0.0, -0.0, 1.0, 1e-4, 9.9e-5, 1e16, 9999999999999998.0, 5e-324, np.inf, -np.inf, np.nan, -np.nan]
    reals = np.r_[
        edges, np.frombuffer(random.bytes(800_000)), random.normal(size=9999) * 10.0 ** random.integers(-6, 18, 9999)
    ]
    integers = reals.view(np.int64)
    rows = zip(reals.tolist(), integers.tolist(), integers.view(np.uint64).tolist())
    found = text_of(separated_rows([reals, integers, integers.view(np.uint64)], ","))
    assert found.splitlines() == [",".join(map(repr, row)) for row in rows]


def test_rows_follow_their_template():
    values = np.array([0.00004, -2.5, 12345.678])
    columns = [Rounded(values, 3), Rounded(values, 4, significant=True), Coded(np.array([1, 0, 1]), ["é" * 50, "%"])]
    expected = [f"<{value:.3f}|{value:.4g}{word}>\n" for value, word in zip(values, ["%", "é" * 50, "%"])]
    assert text_of(format_rows(["<", "|", "", ">\n"], columns)) == "".join(expected)
