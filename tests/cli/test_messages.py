"""A refusal names Python's arguments in Python and flags in the command, and its advice works."""

import ast
import functools
import re

import advice
import numpy as np
import pytest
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
    np.savetxt("total.csv", [*POINTS, POINTS.sum(axis=0)], delimiter=",", header="x,y,z", comments="")
    np.savez("arrays.npz", a=POINTS, b=POINTS)
    writers.hdf5(folder / "foreign.h5", a=POINTS)
    np.save("points.npy", POINTS)


def followed(refusal):
    """Each `name=value` of its advice."""
    settings = re.findall(r"`(\w+)=([^`]+)`", str(refusal).split("; ", 1)[-1])
    return [{name: ast.literal_eval(text)} for name, text in settings]


DRAWN = ("is no movie", "to draw; choose one", "make them all with the same", "needs the program ffmpeg")


@pytest.mark.parametrize(
    "words", [pytest.param(words, marks=[pytest.mark.slow] if words in DRAWN else []) for words in advice.IN_PYTHON]
)
@pytest.mark.filterwarnings("ignore::hpcparticles.InputWarning")
def test_advice_works_in_python(tmp_path, monkeypatch, words):
    monkeypatch.chdir(tmp_path)
    call, *changes = advice.IN_PYTHON[words]
    with pytest.raises(hp.InputError, match=re.escape(words)) as refusal:
        call()
    changes = changes or followed(refusal.value)
    assert changes
    for change in changes:
        if callable(change):
            change()
        else:
            call(**change)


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
WITH_FLAGS = {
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


@pytest.mark.parametrize("line", WITH_FLAGS)
def test_advice_works_in_the_command(command, files, line):
    values = WITH_FLAGS[line] | {"--overwrite": ""}
    line += "" if " -o " in line else " -o out.h5"
    said = command(line, 2)
    assert "`" not in said
    flags = [each for each in re.findall(r'(--[a-z-]+)( \d+| "[^"]+")?', said) if each[0] != "--ranks"]
    assert flags
    for flag, value in flags:
        command(f"{line} {flag} {value or values[flag]}")


MAP = "density points.npy --grid 4 --method ngp"
# The refusals of the command alone: a line, a part of it, and what the advice puts in that part's place.
IN_THE_COMMAND = {
    "several frames make a series": (f"{MAP} --turn 1 -o out.png", "png", "h5"),
    "--turn does not go with": (
        f"{MAP} --turn 1 --window 0,0,0,1,1,1 -o out.h5",
        "--window 0,0,0,1,1,1",
        "--center 0,0,0 --width 1",
    ),
    "does not say which axes are periodic": (f"{MAP} --box 1 --periodic-axes file -o out.h5", "file", "xy"),
    "--mean is not averaged": ("density run.xyz --profile z --frames all --mean x -o out.h5", "--mean", "--weight"),
    "--ranks belongs to --dry-run": (f"{MAP} --ranks 2 -o out.h5", "--ranks", "--dry-run --ranks"),
    "--frames does not go with --png": ("tessellate run.xyz --frames 0:1 -o out.h5 --png a.png", "out.h5 --png", ""),
    "the densest point is not followed": (
        "density tilted.xyz --frames all --center densest --width 4 --project z --grid 4 --method ngp -o out.h5",
        "densest",
        "1,1,1",
    ),
    "--profile takes one file": (
        "density run.xyz run.xyz --profile z --grid 4 -o out.h5",
        "run.xyz --",
        "--frames all --",
    ),
    "--mean is not averaged over": (
        "density run.xyz --frames all --profile z --grid 4 --mean mass -o out.h5",
        "--mean",
        "--weight",
    ),
    "and its disk has": (f"{MAP} -o out.h5", "out.h5", "spare/out.h5"),
}


@pytest.mark.parametrize("words", IN_THE_COMMAND)
def test_the_commands_own_advice_works(command, files, folder, words):
    writers.xyz(folder / "run.xyz")
    writers.xyz(folder / "tilted.xyz", extended=True, cell="8 0 0 2 8 0 0 0 8")
    line, old, new = IN_THE_COMMAND[words]
    run = functools.partial(advice.on_a_full_disk, command) if "disk" in words else command
    assert words in run(line, 2)
    run(line.replace(old, new))


def own_image(team):
    return advice.image(team.part(POINTS), **team.options)


# Calls that lack the `comm` of the job that made their input.
ON_RANKS = {
    "ranks and saved by": lambda team, **more: hp.save(own_image(team), "out.h5", **more),
    "ranks, and lensed by": lambda team, **more: hp.lens(own_image(team), critical_density=99, **more),
    "pass their comm to draw it": lambda team, **more: hp.plot(own_image(team), **more),
    "ranks and counted by": lambda team, **more: hp.tessellate(team.part(POINTS), **team.options).count_indices(**more),
}


@pytest.mark.parametrize("words", ON_RANKS)
def test_advice_works_on_ranks(team, tmp_path, monkeypatch, words):
    if team.size == 1:
        pytest.skip("needs several ranks")
    monkeypatch.chdir(team.once(lambda: tmp_path))
    with pytest.raises(hp.InputError, match=words):
        ON_RANKS[words](team)
    ON_RANKS[words](team, comm=team.comm)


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


@functools.cache
def parsed_sources():
    return {path: ast.parse(path.read_text()) for path in (ROOT / "hpcparticles").rglob("*.py")}


def advice_in(tree):
    """The refusals that go on after a semicolon with anything but a statement. Braces stand for what is filled in."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "InputError":
            parts = getattr(node.args[0], "values", node.args)
            text = "".join(part.value if isinstance(part, ast.Constant) else "{}" for part in parts)
            if re.search(r"; (?!(the|it|is|this|they|that|an?|`\w+` is) )", text):
                yield text


def test_each_refusal_that_gives_advice_has_a_case():
    assert list(advice_in(ast.parse('InputError(f"{a} is bad; give b"), InputError("bad; it is c")'))) == [
        "{} is bad; give b"
    ]
    known = [*advice.IN_PYTHON, *IN_THE_COMMAND, *ON_RANKS, *advice.NOT_FOLLOWED]
    texts = [text for tree in parsed_sources().values() for text in advice_in(tree)]
    assert [text for text in texts if not any(words in text for words in known)] == []


def flags_in_texts(tree):
    """Not in docstrings, which may speak of the command."""
    nodes = list(ast.walk(tree))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    texts = (node.value for node in nodes if isinstance(node, ast.Constant) and node not in docstrings)
    return [flag for text in texts if isinstance(text, str) for flag in re.findall(r"(?<![\w!-])--[a-z][\w-]*", text)]


def test_only_the_command_names_its_flags():
    assert flags_in_texts(ast.parse('"""As --box."""\nraise InputError(f"{name} needs --grid")')) == ["--grid"]
    named = {path: flags_in_texts(tree) for path, tree in parsed_sources().items()}
    flags = {flag for path, own in named.items() if path.parent.name == "cli" for flag in own}
    for path, own in named.items():
        is_of_the_command = path.parent.name in ("cli", "selfcheck") or path.name == "launcher.py"
        assert is_of_the_command or not flags.intersection(own), path
