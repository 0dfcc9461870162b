import numpy as np
import pytest
from commands import hpcparticles
from numpy.testing import assert_allclose

import hpcparticles as hp

TYPES = np.arange(200) % 2 + 1


def write_frames(path, tops, walls):
    """The box is 10 × 10 × top, and tilted in all three planes. Gives the heights of the atoms."""
    heights = []
    with path.open("w") as file:
        for frame, top in enumerate(tops):
            fractions = np.random.default_rng(frame).uniform([0, 0, 0.2], [1, 1, 0.7], (200, 3))
            atoms = fractions @ [[10, 0, 0], [3, 10, 0], [2, 1, top]]
            file.write(
                f"ITEM: TIMESTEP\n{frame}\nITEM: NUMBER OF ATOMS\n200\nITEM: BOX BOUNDS xy xz yz pp pp {walls}\n"
            )
            file.write(f"0 15 3\n0 11 2\n0 {top} 1\nITEM: ATOMS id type x y z\n")
            np.savetxt(file, np.c_[1:201, TYPES, atoms], "%d %d %.12g %.12g %.12g")
            heights.append(atoms[:, 2])
    return heights


@pytest.mark.parametrize("walls", ["pp", "ss"])
def test_a_profile_is_the_mean_histogram_of_each_type(tmp_path, walls):
    """Layers follow a periodic edge as it grows, and stay in place between open walls."""
    tops = [20, 24, 22]
    heights = write_frames(tmp_path / "run.dump", tops, walls)
    hpcparticles("density run.dump --profile z --grid 8 --by type --frames all -o profile.csv", cwd=tmp_path)
    table = np.genfromtxt(tmp_path / "profile.csv", delimiter=",", names=True)
    assert table.dtype.names == ("z", "density", "type_1", "type_2")
    spans = tops if walls == "pp" else [24] * 3
    assert_allclose(table["z"], (np.arange(8) + 0.5) / 8 * np.mean(spans))
    for kind in (1, 2):
        layers = [np.histogram(z[kind == TYPES], 8, (0, top))[0] / (100 * top / 8) for z, top in zip(heights, spans)]
        assert_allclose(table[f"type_{kind}"], np.mean(layers, axis=0))
    assert_allclose(table["density"], table["type_1"] + table["type_2"])


@pytest.mark.parametrize("method", [None, "exact"])
def test_parts_have_their_masses_and_are_drawn_as_curves(team, method):
    points, masses = np.random.default_rng(0).random((200, 2)), 1.5 * TYPES
    particles = hp.Particles(team.part(points), team.part(masses), {"kind": team.part(TYPES)})
    profile = hp.estimate_density(particles, 16, box=1, profile="y", by="kind", method=method, **team.options)
    parts = [team.join(profile.fields[f"kind_{kind}"]) for kind in (1, 2)]
    assert_allclose([each.sum() * profile.cell_size for each in parts], [150, 300])
    if team.size == 1:
        curves = [each.get_data().values for each in hp.plot(profile).axes[0].patches]
        assert_allclose(curves, [sum(parts)[0], parts[0][0], parts[1][0]])
