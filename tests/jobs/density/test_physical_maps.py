import astropy.units as u
import h5py
import numpy as np
import pytest
import writers
from astropy import constants
from clouds import cloud
from commands import hpcparticles
from matplotlib.colors import Normalize
from numpy.testing import assert_allclose

import hpcparticles as hp

POINTS = cloud("uniform", 200)
ENERGIES = np.geomspace(1, 1e5, 200)  # in km²/s²
VELOCITY = np.array([10.0, 20.0, -30.0])  # peculiar, in km/s
KELVINS = (constants.m_p / constants.k_B * u.km**2 / u.s**2).to_value(u.K)
KPC = 3.085678e21


def temperatures(electrons, hydrogen=0.76, gamma=5 / 3):
    return (gamma - 1) * ENERGIES * KELVINS * 4 / (1 + 3 * hydrogen + 4 * hydrogen * electrons)


def snapshot(code, **groups):
    """Of the same gas at a scale factor of 1/4, in each code's conventions. It gives the true temperatures."""
    header = {"BoxSize": 1.0, "Time": 0.25, "Redshift": 3.0, "NumPart_ThisFile": [200, 0]}
    gas = {
        "Coordinates": POINTS,
        "Masses": np.ones(200),
        "SmoothingLength": np.full(200, 0.3),
        "Density": 1 + POINTS[:, 0],
    }
    if code == "swift":
        header |= {"Scale-factor": 0.25, "Time": 0.002}
        sizes = {"length in cgs (U_L)": KPC, "mass in cgs (U_M)": 1.989e43, "time in cgs (U_t)": KPC / 1e4}
        groups["Units"] = {f"Unit {name}": size for name, size in sizes.items()}
        groups["HydroScheme"] = groups.get("HydroScheme", {}) | {"Adiabatic index": 1.4, "Hydrogen mass fraction": 0.7}
        gas |= {"Velocities": np.tile(10 * VELOCITY, (200, 1)), "InternalEnergies": 100 * ENERGIES * 0.25**1.2}
        true = np.maximum(temperatures(1 + 0.3 / 1.4, 0.7, 1.4), np.minimum(temperatures(0, 0.7, 1.4), 1e4))
    else:
        gas |= {
            "Velocities": np.tile(VELOCITY, (200, 1)),
            "InternalEnergy": ENERGIES / 4,
            "ElectronAbundance": POINTS[:, 1],
        }
        names = {"gizmo": ("UnitLength_In_CGS", "UnitMass_In_CGS", "UnitVelocity_In_CGS")}
        usual = "UnitLength_in_cm", "UnitMass_in_g", "UnitVelocity_in_cm_per_s"
        header |= dict(zip(names.get(code, usual), (KPC, 1.989e43, 2e5))) | {"HubbleParam": 1.0}
        gas |= {
            "gizmo": {"Metallicity": np.tile([0.02, 0.28, *[0] * 9], (200, 1))},
            "arepo": {"GFM_Metals": np.tile([0.7, 0.28, 0.02], (200, 1))},
        }.get(code, {})
        true = temperatures(POINTS[:, 1], 0.76 if code == "gadget" else 0.7)
    with h5py.File("gas.hdf5", "w") as file:
        for name, attributes in (groups | {"Header": header | groups.get("Header", {})}).items():
            file.create_group(name).attrs.update(attributes)
        for name, values in gas.items():
            file[f"PartType0/{name}"] = values
    return true


def color_bar(result):
    axes = hp.plot(result).axes[0]
    return axes.images[0], axes.child_axes[0].get_ylabel()


@pytest.mark.parametrize("code", ["gadget", "arepo", "gizmo", "swift"])
def test_each_code_gives_its_temperature_and_velocity(folder, code):
    true = snapshot(code)
    assert_allclose(hp.read_particles("gas.hdf5", fields=["temperature"]).fields["temperature"], true, rtol=1e-7)
    maps = hp.estimate_density("gas.hdf5", 8, project="z", mean=["temperature", "vlos"])
    assert maps.field_units == {"temperature": "K", "vlos": "km/s"}
    assert_allclose(
        maps.fields["temperature"], hp.estimate_density("gas.hdf5", 8, project="z", mean=true).values, rtol=1e-7
    )
    assert_allclose(maps.fields["vlos"], 30, rtol=1e-6)
    assert hp.open_particles("gas.hdf5").parameters["redshift"] == 3


def test_a_files_own_temperature_comes_first_and_only_gas_has_one(folder):
    snapshot("swift")
    with h5py.File("gas.hdf5", "r+") as file:
        file["PartType0/Temperatures"] = ENERGIES
        file["PartType1/Coordinates"], file["PartType1/Masses"] = POINTS, np.ones(200)
    with pytest.raises(hp.InputError, match='give `types="gas"`'):
        hp.estimate_density("gas.hdf5", 8, project="z", mean="temperature")
    gas = hp.read_particles("gas.hdf5", types="gas", fields=["temperature"])
    assert_allclose(gas.fields["temperature"], ENERGIES)
    assert gas.field_units == {"temperature": "K"}


@pytest.mark.rerun(view={"project": (1, 2, 2), "width": 0.5})
@pytest.mark.parametrize(
    "view",
    [{"project": "x"}, {"slice": "y"}, {"project": (1, 2, 2), "width": 0.5}, {"slice": "edge-on", "width": 0.9}],
    ids=str,
)
def test_gas_that_moves_away_from_the_viewer_is_positive(team, view):
    own = team.part(POINTS)
    gas = hp.Particles(own, fields={name: np.full(len(own), each) for name, each in zip(("vx", "vy", "vz"), VELOCITY)})
    maps = hp.estimate_density(gas, 6, box=1, mean=["vlos", "vlos**2 + vx"], **view, **team.options)
    toward_viewer = np.cross(*maps.axes)
    speeds, squares = (team.join(each) for each in maps.fields.values())
    assert_allclose(speeds[np.isfinite(speeds)], -VELOCITY @ toward_viewer)
    assert_allclose(squares, speeds**2 + 10)


def test_a_mean_keeps_its_unit_in_the_result_the_file_and_the_picture(folder):
    snapshot("gadget")
    hp.save(hp.estimate_density("gas.hdf5", 8, slice="z", mean="vlos", units="m/s"), "speed.h5")
    speed = hp.load("speed.h5")
    assert_allclose(speed.values, 3e4)
    with h5py.File("speed.h5") as file:
        assert speed.units == file["density"].attrs["units"] == "m/s"
    image, label = color_bar(speed)
    assert label.endswith("[m/s]")
    assert (type(image.norm), image.get_cmap().name) == (Normalize, "RdBu_r")
    assert_allclose(image.get_clim(), (-3e4, 3e4))
    with pytest.raises(hp.InputError, match="vlos is in km/s, so its mean cannot be in K"):
        hp.estimate_density("gas.hdf5", 8, slice="z", mean="vlos", units="K")


def test_an_expression_has_the_values_and_the_unit_of_its_arithmetic(team):
    x = team.part(POINTS)[:, 0]
    gas = hp.Particles(team.part(POINTS), fields={"rho": 1 + x, "T": 10 * x, "M/H": x}, units=hp.Units("m"))
    gas.field_units = {"rho": "kg / m3", "T": "K"}
    options = {"box": 1, "project": "z", "method": "cic", **team.options}
    for text, values in [("rho**2 * sqrt(T) * (T > 5)", (1 + x) ** 2 * np.sqrt(10 * x) * (x > 0.5)), ("M/H", x)]:
        found, expected = (hp.estimate_density(gas, 5, weight=weight, **options) for weight in (text, values))
        assert_allclose(found.values, expected.values)
        assert_allclose(found.mass_in, expected.mass_in)
    squared = hp.estimate_density(gas, 5, mean="rho**2", units="g**2/cm**6", **options)
    assert_allclose(squared.values, hp.estimate_density(gas, 5, mean=(1 + x) ** 2, **options).values * 1e-6)
    assert hp.estimate_density(gas, 5, mean="log10(rho)", **options).units is None


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("__import__('os').getcwd()", "neither a field nor an expression"),
        ("x.real + 1", "neither a field nor an expression"),
        ("log(x - 2)", "NaN or infinite"),
        ("x * 9**9**9", "NaN or infinite"),
        ("sqrt(x, x)", "neither a field nor an expression"),
        ("x + y", "no field 'y'"),
        ("1 + 1", "has none"),
        ("vlos", "no velocities"),
    ],
)
def test_expressions_that_are_refused(text, words):
    with pytest.raises(hp.InputError, match=words):
        hp.estimate_density(hp.Particles(POINTS, fields={"x": POINTS[:, 0]}), 4, weight=text)


def test_the_command_takes_an_expression(folder):
    snapshot("arepo")
    hpcparticles(
        [
            *["density", "gas.hdf5", "--project", "z", "--grid", "8", "-o", "squared.h5", "--weight"],
            "Density**2 * GFM_Metals:0",
        ]
    )
    expected = hp.estimate_density("gas.hdf5", 8, project="z", weight=0.7 * (1 + POINTS[:, 0]) ** 2)
    assert_allclose(hp.load("squared.h5").values, expected.values)


@pytest.mark.parametrize(
    ("code", "groups", "kernel"),
    [
        ("swift", {"HydroScheme": {"Kernel function": np.bytes_("Wendland C2")}}, "wendland2"),
        ("swift", {"HydroScheme": {"Kernel function": "Quartic spline (M5)"}}, "quartic"),
        ("swift", {"HydroScheme": {"Kernel function": [np.bytes_("Cubic spline (M4)")]}}, "cubic"),
        ("gizmo", {"Header": {"Kernel_Function_ID": 7}}, "wendland4"),
        ("gadget", {"Config": {"WENDLAND_C6_KERNEL": ""}}, "wendland6"),
        ("gadget", {}, "cubic"),
    ],
)
def test_a_files_lengths_get_the_kernel_that_it_names(folder, code, groups, kernel):
    snapshot(code, **groups)
    options = {"method": "sph", "smoothing": "file", "slice": "z"}
    assert hp.estimate_density("gas.hdf5", 8, **options).parameters["kernel"] == kernel
    assert hp.estimate_density("gas.hdf5", 8, kernel="quintic", **options).parameters["kernel"] == "quintic"


def means(particles, text, **more):
    result = hp.estimate_density(particles, 1, project="z", method="ngp", mean=text, **more)
    return result.values.item(), result.units


@pytest.mark.parametrize(
    ("text", "value", "unit"),
    [
        ("u + v**2", 16 * 3 + 4, "km**2 s**-2"),
        ("v**2 - u", 4 - 16 * 3, "km**2 s**-2"),
        ("u > v**2", 1, None),
        ("maximum(v, w)", 2, "km/s"),
        ("where(v > 5, v, w)", 0.5, "km/s"),
        ("minimum(w, 100) + 1", 101, "m/s"),
        ("log10(v / w)", np.log10(4), None),
        ("(w / v)**2 * v", 0.125, "km/s"),
        ("sqrt(u) + w", 4 * 3**0.5 * 1000 + 500, "m/s"),
        ("v**(1/2)", 2**0.5, "km**(1/2) s**(-1/2)"),
    ],
)
def test_terms_in_different_units_are_converted(text, value, unit):
    fields = {"u": np.full(200, 3.0), "v": np.full(200, 2.0), "w": np.full(200, 500.0)}
    gas = hp.Particles(POINTS, fields=fields, units=hp.Units("kpc", scale_factor=0.25))
    gas.field_units = {"u": "km**2 s**-2 a**-2", "v": "km/s", "w": "m/s"}
    assert means(gas, text) == (pytest.approx(value), unit)


def test_fields_that_state_no_unit_have_those_of_the_header(folder):
    snapshot("gadget", Header={"HubbleParam": 0.5})
    density, length = 1 + POINTS[:, 0], 0.25 / 0.5
    for text, unit, value in [
        ("Density", "Msun/kpc**3", density.mean() * 1e10 / 0.5 / length**3),
        ("(Masses / Density)**(1/3) / SmoothingLength", None, (density ** (-1 / 3)).mean() / 0.3),
        ("SmoothingLength", "pc", 300 * length),
        ("InternalEnergy + vlos**2 / 2", "km**2/s**2", ENERGIES.mean() + 450),
        ("Temperature", "K", temperatures(POINTS[:, 1]).mean()),
    ]:
        assert means("gas.hdf5", text, units=unit)[0] == pytest.approx(value, rel=1e-6)
    gas = hp.open_particles("gas.hdf5")
    gas.units = gas.units.overridden(length="Mpc/h")
    assert means(gas, "SmoothingLength", units="kpc")[0] == pytest.approx(300 * length)


def test_a_named_table_gives_the_fields_that_a_job_names(team, tmp_path):
    path = team.once(lambda: writers.text(tmp_path / "gas.csv", "x,y,z,T [K],n\n0,0,0,10,1\n1,1,1,30,2\n"))
    maps = hp.estimate_density(path, 1, project="z", method="ngp", mean=["T", "T * n"], **team.options)
    assert [team.join(each).item() for each in maps.fields.values()] == pytest.approx([20, 35])
    assert maps.field_units == {"T": "K", "T * n": "K"}


def test_atoms_with_no_masses_are_counted(folder):
    header = 'Lattice="2 0 0 0 2 0 0 0 2" Properties=species:S:1:pos:R:3'
    (folder / "copper.xyz").write_text(f"1\n{header}\nCu 1 1 1\n")
    counted = hp.estimate_density("copper.xyz", 1, profile="z")
    assert (counted.values.item(), counted.length_unit, counted.mass_unit) == (1 / 8, "Angstrom", None)
    with pytest.raises(hp.InputError, match="the atoms have no masses"):
        hp.estimate_density("copper.xyz", 1, profile="z", units="g/cm**3")
    weighed = hp.estimate_density("copper.xyz", 1, profile="z", units="g/cm**3", masses=63.5)
    assert weighed.values.item() == pytest.approx(63.5 * 1.66054 / 8, rel=1e-5)
