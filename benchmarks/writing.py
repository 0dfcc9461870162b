"""The writers, each beside the library that usually writes its format. Every file is read back."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import ase
import ase.io
import h5py
import numpy as np
import pyarrow
import pyarrow.csv
import scipy.io
import scipy.sparse
from astropy.io import fits
from measure import ONE_THREAD, Row, timed
from numpy.testing import assert_allclose, assert_array_equal
from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkImageData, vtkPolyData
from vtkmodules.vtkIOXML import (
    vtkXMLImageDataReader,
    vtkXMLImageDataWriter,
    vtkXMLPolyDataReader,
    vtkXMLPolyDataWriter,
    vtkXMLWriter,
)

import hpcparticles as hp


def race(
    result: hp.Result | hp.Particles,
    case: str,
    peer_name: str,
    write: Callable[[str], object],
    read: Callable[[str], np.ndarray],
) -> Row:
    """The case ends in the suffix. The peer's file is flushed to the disk too, as ours always is."""

    def write_and_flush(path: str) -> None:
        write(path)
        with open(path, "rb+") as stream:
            os.fsync(stream.fileno())

    with tempfile.TemporaryDirectory() as folder:
        own_path, peers_path = (str(Path(folder, name + case.split()[-1])) for name in ("ours", "peer"))
        ours, _ = timed(lambda: hp.save(result, own_path))
        peer, _ = timed(lambda: write_and_flush(peers_path))
        assert_allclose(read(own_path), read(peers_path), rtol=1e-12, atol=1e-8)  # ASE keeps 8 decimals
    return Row(f"write {case}", ours, peer_name, peer)


def write_raw_vtk(writer: vtkXMLWriter, data: object, path: str) -> None:
    writer.SetInputData(data)
    writer.SetFileName(path)
    writer.EncodeAppendedDataOff()
    writer.SetCompressorTypeToNone()
    writer.Write()


def read_vtk(reader: vtkXMLPolyDataReader | vtkXMLImageDataReader, path: str, name: str) -> np.ndarray:
    reader.SetFileName(path)
    reader.Update()
    data = reader.GetOutput()
    return vtk_to_numpy(data.GetPointData().GetArray(name) or data.GetCellData().GetArray(name))


def particle_rows(count: int) -> Iterator[Row]:
    random = np.random.default_rng(0)
    positions = random.random((count, 3))
    ids = np.arange(count)
    fields = {"volume": random.random(count), "area": random.random(count), "faces": random.integers(4, 30, count)}
    particles = hp.Particles(positions, fields=fields, ids=ids, box=(np.zeros(3), np.ones(3)))
    table = pyarrow.table({"id": ids, **dict(zip("xyz", positions.T)), **fields})
    what = f"{count:,} particles as"

    def read_csv(path: str) -> np.ndarray:
        return np.column_stack(pyarrow.csv.read_csv(path).columns)

    yield race(particles, f"{what} .csv", "PyArrow", lambda path: pyarrow.csv.write_csv(table, path), read_csv)

    atoms = ase.Atoms(positions=positions, cell=np.eye(3))
    atoms.arrays |= {"id": ids, "type": np.ones(count, int), **fields}
    yield race(particles, f"{what} .xyz", "ASE", atoms.write, lambda path: ase.io.read(path).arrays["volume"])

    def write_dump(path: str) -> None:
        """ASE writes no dumps."""
        head = f"ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n{count}\nITEM: BOX BOUNDS ff ff ff\n0 1\n0 1\n0 1\n"
        with open(path, "wb") as stream:
            stream.write(f"{head}ITEM: ATOMS id type x y z d_volume d_area i_faces\n".encode())
            options = pyarrow.csv.WriteOptions(include_header=False, delimiter=" ")
            pyarrow.csv.write_csv(table.add_column(1, "type", [atoms.arrays["type"]]), stream, options)

    def read_dump(path: str) -> np.ndarray:
        return ase.io.read(path, format="lammps-dump-text").arrays["d_volume"]

    yield race(particles, f"{what} .dump", "PyArrow", write_dump, read_dump)

    def write_points(path: str) -> None:
        data, points, vertices = vtkPolyData(), vtkPoints(), vtkCellArray()
        points.SetData(numpy_to_vtk(positions))
        vertices.SetData(numpy_to_vtkIdTypeArray(np.arange(count + 1), deep=True), numpy_to_vtkIdTypeArray(ids))
        data.SetPoints(points)
        data.SetVerts(vertices)
        for name, values in {"id": ids, **fields}.items():
            array = numpy_to_vtk(values)
            array.SetName(name)
            data.GetPointData().AddArray(array)
        write_raw_vtk(vtkXMLPolyDataWriter(), data, path)

    yield race(
        particles, f"{what} .vtp", "VTK", write_points, lambda path: read_vtk(vtkXMLPolyDataReader(), path, "volume")
    )


def grid_rows(side: int) -> Iterator[Row]:
    grid = hp.estimate_density(np.random.default_rng(0).random((10**5, 3)), side, method="cic", **ONE_THREAD)
    what = f"a grid of {side}³ as"

    def write_hdf5(path: str) -> None:
        with h5py.File(path, "w") as file:
            file["density"] = grid.values

    def read_hdf5(path: str) -> np.ndarray:
        with h5py.File(path) as file:
            return file["density"][:]

    def write_fits(path: str) -> None:
        fits.writeto(path, np.ascontiguousarray(grid.values.T), overwrite=True)

    def write_image(path: str) -> None:
        data = vtkImageData()
        data.SetDimensions(side + 1, side + 1, side + 1)
        array = numpy_to_vtk(grid.values.T.ravel())
        array.SetName("density")
        data.GetCellData().AddArray(array)
        write_raw_vtk(vtkXMLImageDataWriter(), data, path)

    yield race(grid, f"{what} .h5", "h5py", write_hdf5, read_hdf5)
    yield race(grid, f"{what} .fits", "Astropy", write_fits, fits.getdata)
    yield race(
        grid, f"{what} .vti", "VTK", write_image, lambda path: read_vtk(vtkXMLImageDataReader(), path, "density")
    )


def matrix_rows(count: int) -> Iterator[Row]:
    nodes = np.random.default_rng(0).random((count, 2))
    stencils = hp.build_stencils(nodes, 20, operators=["laplacian"], **ONE_THREAD)
    matrix = stencils.matrix("laplacian")
    what = f"{matrix.nnz:,} weights as"

    def entries(stored: scipy.sparse.spmatrix) -> np.ndarray:
        assert_array_equal(stored.shape, matrix.shape)
        rows = stored.tocsr().sorted_indices()
        return np.r_[rows.indptr, rows.indices, rows.data]

    def write_npz(path: str) -> None:
        scipy.sparse.save_npz(path, matrix, compressed=False)

    def write_market(path: str) -> None:
        scipy.io.mmwrite(path, matrix)

    yield race(stencils, f"{what} .mtx", "SciPy", write_market, lambda path: entries(scipy.io.mmread(path)))
    yield race(stencils, f"{what} .npz", "SciPy", write_npz, lambda path: entries(scipy.sparse.load_npz(path)))


def formats() -> Iterator[Row]:
    for rows, sizes in ((particle_rows, (1000, 300_000)), (grid_rows, (32, 256)), (matrix_rows, (1000, 100_000))):
        for size in sizes:
            yield from rows(size)


if __name__ == "__main__":
    for row in formats():
        print(*row.cells(), sep="  ", flush=True)
