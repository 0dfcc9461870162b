"""PLY, OBJ, STL and OFF."""

import struct

import numpy as np
import pytest
import writers
from numpy.testing import assert_array_equal

import hpcparticles as hp

# A pyramid of volume 4, with a vertex that no face uses and one that repeats another.
VERTICES = np.array([[0, 0, 0], [2, 0, 0], [2, 2, 0], [0, 2, 0], [1, 1, 3], [9, 9, 9], [0, 0, 0.0]])
SIDES = [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]]
POLYGONS = [[3, 2, 1, 0], *SIDES]
TRIANGLES = [[3, 2, 1], [1, 0, 3], *SIDES]
FACE_LINES = "".join(f"{len(face)} {' '.join(map(str, face))}\n" for face in POLYGONS)
PLY = (
    "ply\ncomment first\nformat {} 1.0\n\nelement vertex 7\nproperty float x\nproperty float y\nproperty float z\n"
    "property bool kept\nelement face {}\nproperty list uchar int vertex_indices\nend_header\n"
)
FILES = {
    "ply": (PLY.format("ascii", 5) + writers.lines(VERTICES, np.ones(7)) + FACE_LINES).encode(),
    "binary ply": PLY.format("binary_big_endian", 6).encode()
    + b"".join(struct.pack(">3f?", *vertex, True) for vertex in VERTICES)
    + b"".join(struct.pack(">B3i", 3, *face) for face in TRIANGLES),
    "off": f"# a pyramid\r\nOFF\r\n7 5 0\r\n{writers.lines(VERTICES)}{FACE_LINES}".encode("utf-16"),
    "obj": (
        "".join(f"v {row}\nvt 0.5 0.{n}\n" for n, row in enumerate(writers.lines(VERTICES).splitlines()))
        + "".join(f"usemtl m{n}\nf {' '.join(f'{v + 1}/{n + 1}' for v in face)}\n" for n, face in enumerate(POLYGONS))
    ).encode(),
    "stl": (
        "solid pyramid\n"
        + "".join(
            "facet normal 0 0 0\nouter loop\n" + ("vertex {} {} {}\n" * 3).format(*corners.flat) + "endloop\nendfacet\n"
            for corners in VERTICES[TRIANGLES]
        )
        + "endsolid pyramid\n"
    ).encode(),
    "binary stl": struct.pack("<80sI", b"solid", 6)
    + b"".join(struct.pack("<12x9f2x", *corners.flat) for corners in VERTICES[TRIANGLES]),
}


@pytest.mark.parametrize("format", FILES)
def test_vertices_keep_their_order_and_faces_their_winding(team, tmp_path, format):
    path = team.once(lambda: writers.saved(tmp_path / "shape", lambda stream: stream.write(FILES[format])))
    vertices, triangles = hp.read_surface(path)
    assert_array_equal(vertices, VERTICES[[3, 2, 1, 0, 4]] if "stl" in format else VERTICES)
    assert np.linalg.det(vertices[triangles] + 1).sum() / 6 == pytest.approx(4)
    particles = hp.read_particles(path, fields=["kept"] if "ply" in format else [], comm=team.comm)
    assert_array_equal(team.join(particles.positions), vertices)
    assert "ply" not in format or team.join(particles.fields["kept"]).tolist() == [1] * 7


def test_a_ply_in_the_plane_keeps_its_digits(tmp_path):
    text = "ply\nformat ascii 1.0\nelement vertex 2\nproperty float x\nproperty float y\nend_header\n0.1 0.2\n0.3 0.4\n"
    assert hp.read_particles(writers.text(tmp_path / "shape", text)).positions.tolist() == [[0.1, 0.2], [0.3, 0.4]]


def test_binary_faces_of_several_sizes_do_not_hide_the_vertices(tmp_path):
    (tmp_path / "shape").write_bytes(
        FILES["binary ply"].replace(b"face 6", b"face 7") + struct.pack(">B4i", 4, 3, 2, 1, 0)
    )
    assert_array_equal(hp.read_particles(tmp_path / "shape").positions, VERTICES)
    with pytest.raises(hp.InputError, match="mixes polygons"):
        hp.read_surface(tmp_path / "shape")


def test_a_face_must_have_its_vertices(tmp_path):
    (tmp_path / "shape").write_bytes(FILES["ply"].replace(b"3 0 1 4", b"3 0 1 7"))
    with pytest.raises(hp.InputError, match="not among its 7"):
        hp.read_surface(tmp_path / "shape")
