"""The examples of the manual and of --help, in the order in which a reader meets them."""

import contextvars
import doctest
import inspect
import re
import shlex
import sys
import typing
from pathlib import Path

import numpy as np
import pytest
import writers
from commands import ROOT, hpcparticles, launcher, run
from numpydoc.docscrape import NumpyDocString

import hpcparticles as hp
from hpcparticles.cli.main import COMMANDS, parse

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = [name for name in hp.__all__ if callable(getattr(hp, name))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def run_example(line, folder):
    if line.startswith("python "):
        run([sys.executable, *shlex.split(line)[1:]])
        return
    ranks, words = re.fullmatch(r"(?:mpiexec -n (\d+) )?hpcparticles (.*)", line).groups()
    words = shlex.split(words)
    hpcparticles(words, int(ranks or 1))
    if "-o" in words and "--dry-run" not in words:  # several matrices or frames get a file each
        output = Path(words[words.index("-o") + 1])
        assert sum(path.stat().st_size for path in folder.glob(f"{output.stem}*{output.suffix}"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "sh") or blocks(page, "python")], ids=lambda page: page.name
)
def test_examples_of_a_page(folder, page, monkeypatch):
    """The first task runs in an empty folder. Later ones may name files of the reader's."""
    text, lines = page.read_text(encoding="utf-8"), "".join(blocks(page, "sh")).splitlines()
    language, first = re.search(r"^```(sh|python)\n(.*?)^```", text, re.MULTILINE | re.DOTALL).groups()
    writers.examples(folder)
    for name, content in re.findall(r"this in `(.*?)`:\s+```text\n(.*?)```", text, re.DOTALL):
        (folder / name).write_text(content)
    readers_files, empty = list(folder.iterdir()), folder / "empty"
    empty.mkdir()
    monkeypatch.chdir(empty)
    if language == "python":
        run([sys.executable, "-c", first])
    else:
        for _ in first.splitlines():
            run_example(lines.pop(0), empty)
    for path in readers_files:
        if not (empty / path.name).exists():
            path.rename(empty / path.name)
    for line in lines:
        run_example(line, empty)
    calls = re.findall(r"\| `(hp\..*)` \|$", text, re.MULTILINE) if page.name == "coming_from.md" else []
    run([sys.executable, "-c", "\n".join(blocks(page, "python") + calls)])


@pytest.mark.slow
def test_examples_of_help(folder, capsys):
    for command in sorted(COMMANDS, key=lambda name: name != "sample"):
        with pytest.raises(SystemExit):
            contextvars.copy_context().run(parse, [command, "--help"])
        examples = re.split(r"\nexamples?:\n", capsys.readouterr().out)[1].split("\n\n")[0]
        for line in map(str.strip, examples.splitlines()):
            assert line.startswith(f"hpcparticles {command} ")
            run_example(line, folder)


def listed_in(item):
    sections = NumpyDocString(inspect.getdoc(item))
    entries = [*sections["Parameters"], *sections["Other Parameters"], *sections["Attributes"]]
    return {name.strip() for entry in entries for name in entry.name.split(",")}


@pytest.mark.parametrize("name", PUBLIC)
def test_docstrings_are_complete(name):
    item = getattr(hp, name)
    sections = NumpyDocString(inspect.getdoc(item))
    assert sections["Examples"]
    if inspect.isfunction(item):
        signature = inspect.signature(item)
        assert listed_in(item) == set(signature.parameters)
        assert sections["Returns"] or sections["Yields"] or signature.return_annotation in (None, "None")
        assert sections["Raises"]
    elif not issubclass(item, Exception) and not inspect.isabstract(item):
        listed = set().union(*(listed_in(base) for base in item.__mro__ if base.__name__ in PUBLIC))
        assert {each for each in inspect.signature(item).parameters if not each.startswith("_")} <= listed


@pytest.mark.parametrize("name", PUBLIC)
def test_examples_of_docstrings(folder, name):
    item = getattr(hp, name)
    runner = doctest.DocTestRunner()
    for examples in doctest.DocTestFinder().find(item, name, module=False, globs={"hp": hp, "np": np}):
        runner.run(examples)
    assert not runner.failures
    assert runner.tries


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), page.name
            if anchor:
                titles = re.findall(r"^#+ (.*)", (page.parent / target).read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_the_readme_lists_every_page_and_command():
    table = (ROOT / "README.md").read_text(encoding="utf-8").partition("## Manual")[2]
    assert not [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in table]
    assert not [command for command in COMMANDS if f"`{command}`" not in table]


def test_each_picture_of_the_gallery_leads_to_its_page():
    links = re.findall(r"\((images/.*?)\)\]\((\w+\.md)", (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8"))
    assert links
    for picture, page in links:
        assert f"]({picture})" in (ROOT / "docs" / page).read_text(encoding="utf-8")


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^   (\w+)$", (ROOT / "docs" / "reference.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert sorted([*listed, "__version__"]) == hp.__all__


@pytest.mark.stacks
def test_the_site_builds_with_no_warning(tmp_path):
    run(["bash", ROOT / "docs" / "build.sh", tmp_path], env={"PYTHON": sys.executable})
    assert "linking_length" in (tmp_path / "docs/api/hpcparticles.find_halos.html").read_text(encoding="utf-8")
    assert "find_halos" in (tmp_path / "searchindex.js").read_text(encoding="utf-8")


def test_no_public_parameter_is_untyped():
    items = [getattr(hp, name) for name in hp.__all__]
    methods = [
        each
        for item in items
        if inspect.isclass(item)
        for name, each in vars(item).items()
        if name in ("__init__", "__call__")
    ]
    functions = list(filter(inspect.isfunction, items + methods))
    assert len(functions) > 20
    for function in functions:
        hints = typing.get_type_hints(function)
        for name in set(inspect.signature(function).parameters) - {"self"}:
            assert hints[name] is not typing.Any, (function, name)


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_script_that_saves_loads_and_plots(folder, ranks):
    writers.gadget_hdf5(folder / "snapshot.hdf5")
    run([*launcher(ranks), sys.executable, "-c", blocks(ROOT / "docs" / "results.md", "python")[0]])
    expected = hp.estimate_density(writers.POSITIONS, 128, masses=writers.MASSES, box=8, project="z")
    np.testing.assert_allclose(hp.load("map.h5").values, expected.values)
    assert (folder / "map.png").stat().st_size


@pytest.mark.slow
def test_the_script_that_advects_the_bell():
    run([*launcher(3), sys.executable, "-c", blocks(ROOT / "docs" / "stencils.md", "python")[1]])


@pytest.mark.slow
def test_the_script_that_solves_on_a_ring():
    run([*launcher(3), sys.executable, "-c", blocks(ROOT / "docs" / "stencils.md", "python")[0]])
