"""A refusal names Python's arguments in Python and flags in the command, and its advice works."""

import ast
import re

import numpy as np
import pytest
import snapshots
import writers
from commands import ROOT

import hpcparticles as hp
from hpcparticles.cli.main import parse
from hpcparticles.cli.messages import with_flags

POINTS = np.random.default_rng(0).random((60, 3))
IMAGE = {"grid": 4, "project": "z", "method": "ngp"}


@pytest.fixture
def files(folder):
    np.savetxt("bare.txt", np.c_[POINTS, POINTS])
    np.savetxt("numbered.csv", POINTS[:, :2], delimiter=",", header="0,1", comments="")
    np.savetxt("total.csv", [*POINTS, POINTS.sum(axis=0)], delimiter=",", header="x,y,z", comments="")
    np.savez("arrays.npz", a=POINTS, b=POINTS)
    snapshots.gadget4(folder / "box.hdf5", POINTS, 1.0, datasets={"Velocities": POINTS})
    writers.hdf5(folder / "foreign.h5", a=POINTS)
    np.save("points.npy", POINTS)


def boxed(**more):
    return hp.Particles(POINTS, **{"box": (np.zeros(3), np.ones(3)), "periodic": (True,) * 3} | more)


def with_velocities():
    return boxed(fields=dict(zip(("vx", "vy", "vz"), POINTS.T)))


# A call that is refused, and values for the arguments that its message names without one.
IN_PYTHON = {
    "columns": (lambda **more: hp.read_particles("bare.txt", **more), {"columns": "1,2,3"}),
    "header": (lambda **more: hp.read_particles("numbered.csv", **more), {"columns": "1,2"}),
    "footer": (lambda **more: hp.read_particles("total.csv", **more), {}),
    "dataset": (lambda **more: hp.read_particles("arrays.npz", **more), {"dataset": "a"}),
    "field": (lambda **more: hp.estimate_density(hp.read_particles("box.hdf5", **more), **IMAGE, mean="vx"), {}),
    "velocities": (lambda **more: hp.estimate_density(hp.read_particles("box.hdf5", **more), **IMAGE, mean="vlos"), {}),
    "period": (lambda **more: hp.tessellate(POINTS, periodic=True, **more), {"box": 1}),
    "other box": (lambda **more: hp.estimate_density(boxed(), **IMAGE, box=2, **more), {"window": None}),
    "corners": (lambda **more: hp.triangulate(100 * POINTS, **{"box": [1, 2, 3, 90, 90, 90]} | more), {}),
    "grid": (lambda **more: hp.estimate_density(POINTS, **more), {"grid": 4}),
    "link": (lambda **more: hp.find_halos(POINTS, box=1, **more), {"linking_length": 0.1}),
    "depth": (lambda **more: hp.profiles(boxed(), POINTS[:2], [0, 0.1], project=[1, 2, 3], **more), {"depth": 0.2}),
    "gradient": (
        lambda **more: hp.interpolate(POINTS, POINTS[:, 0], POINTS, gradient=True, **{"method": "nearest"} | more),
        {},
    ),
    "gaps": (lambda **more: hp.interpolate(POINTS, np.r_[np.nan, POINTS[1:, 0]], POINTS, **more), {}),
    "spectrum": (lambda **more: hp.power_spectrum(POINTS, 4, **more), {"box": 1}),
    "grid's spectrum": (lambda **more: hp.power_spectrum(1 + np.resize(POINTS, (4, 4, 4)), **more), {"box": 1}),
    "shift": (
        lambda **more: hp.power_spectrum(with_velocities(), 4, redshift_space="z", **more),
        {"velocity_shift": 0.01},
    ),
    "save": (lambda **more: hp.save(boxed(), "foreign.h5", **more), {}),
    "series": (lambda **more: hp.Series("foreign.h5", **more), {}),
}


@pytest.mark.parametrize("case", IN_PYTHON)
@pytest.mark.filterwarnings("ignore::hpcparticles.InputWarning")
def test_advice_works_in_python(files, case):
    call, values = IN_PYTHON[case]
    with pytest.raises(hp.InputError) as refusal:
        call()
    advice = re.findall(r"`(\w+)(?:=([^`]+))?`", str(refusal.value).split("; ", 1)[-1])
    tries = [{name: ast.literal_eval(text) if text else values[name]} for name, text in advice]
    if case == "header":  # "with `columns` if need be"
        tries = [each | values for each in tries]
        tries.pop()
    tries = [each for each in tries if None not in each.values()]
    assert tries
    for keywords in tries:
        call(**keywords)


def test_advice_on_units_works_in_python():
    """The particles lack one thing after another."""
    known = {"length": "kpc/h", "mass": "Msun", "hubble": 0.7, "scale_factor": 0.5}
    given, asked = {"scale_factor": None}, set()
    while True:
        try:
            hp.estimate_density(hp.Particles(POINTS, units=hp.Units(**given)), **IMAGE, units="Msun/pc**2")
            break
        except hp.InputError as refusal:
            name = re.search(r"(?:Units|overridden)\((\w+)=", str(refusal))[1]
        assert name not in asked
        asked.add(name)
        given[name] = known[name]
    assert asked == known.keys()


# A line that is refused, and values for the flags that its message names without one.
IN_THE_COMMAND = {
    "triangulate bare.txt": {"--columns": "1,2,3"},
    "triangulate total.csv": {},
    "triangulate arrays.npz": {"--dataset": "a"},
    "triangulate points.npy --periodic": {"--box": "1"},
    "triangulate points.npy --box 0.01,0.01,0.01,90,90,90": {},
    "triangulate points.npy -o foreign.h5": {},
    "density points.npy": {"--grid": "4"},
    "density points.npy --grid 4 --mass-unit kg --units g/cm**3": {"--length-unit": "m"},
    "density points.npy --grid 4 --length-unit m --units g/cm**3": {"--mass-unit": "kg"},
    "density points.npy --grid 4 --length-unit m/h --mass-unit kg --units g/cm**3": {"--hubble": "0.7"},
    "density points.npy --grid 4 --width 0.1 --center 9,9,9 --method ngp --ranks 2": {"--dry-run": ""},
    "halos points.npy --box 1": {"--linking-length": "0.1", "--periodic": ""},
    "spectrum points.npy --grid 4": {"--box": "1"},
}


@pytest.mark.parametrize("line", IN_THE_COMMAND)
def test_advice_works_in_the_command(command, files, line):
    values = IN_THE_COMMAND[line] | {"--overwrite": ""}
    line += "" if " -o " in line else " -o out.h5"
    said = command(line, 2)
    assert "`" not in said
    advice = [each for each in re.findall(r'(--[a-z-]+)( \d+| "[^"]+")?', said) if each[0] != "--ranks"]
    assert advice
    for flag, value in advice:
        command(f"{line} {flag} {value or values[flag]}")


def test_a_bound_that_a_refusal_names_will_do(command):
    line = "density halo.npy --grid 8 -o out.h5 --memory"
    bound = re.search(r"at least (\d+) MiB", command(f"{line} 10MiB", 2))[1]
    command(f"{line} {bound}MiB")


@pytest.mark.parametrize(
    ("message", "printed"),
    [
        ("give `header=False`, `periodic=False` or `footer=0`", "give --header no, --no-periodic or --footer 0"),
        ('try `center="densest"` or `box=((0, 0), (1, 1))`', 'try --center densest or --box "((0,0),(1,1))"'),
        ("checkpoint_interval must be positive", "--checkpoint-interval must be positive"),
        ("seed=3/grid.h5: `masses` has no flag", "seed=3/grid.h5: `masses` has no flag"),
    ],
)
def test_the_command_spells_arguments_as_its_flags(message, printed):
    parse(["density", "input", "-o", "output"])
    assert with_flags(message) == printed


def flags_in_texts(source):
    """Not in docstrings, which may speak of the command."""
    tree = ast.parse(source)
    docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    texts = (node.value for node in ast.walk(tree) if isinstance(node, ast.Constant) and node not in docstrings)
    return [flag for text in texts if isinstance(text, str) for flag in re.findall(r"(?<![\w!-])--[a-z][\w-]*", text)]


def test_only_the_command_names_its_flags():
    assert flags_in_texts('"""As --box."""\nraise InputError(f"{name} needs --grid")') == ["--grid"]
    flags = {flag for path in (ROOT / "hpcparticles/cli").glob("*.py") for flag in flags_in_texts(path.read_text())}
    for path in (ROOT / "hpcparticles").rglob("*.py"):
        is_of_the_command = path.parent.name in ("cli", "selfcheck") or path.name == "launcher.py"
        assert is_of_the_command or not flags.intersection(flags_in_texts(path.read_text())), path
