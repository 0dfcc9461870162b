"""The examples of the manual and of --help, in the order in which a reader meets them."""

import re
import shlex
import sys

import pytest
from commands import ROOT, hpcparticles, run

from hpcparticles.cli.main import COMMANDS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def run_example(line, folder):
    ranks, words = re.fullmatch(r"(?:mpiexec -n (\d+) )?hpcparticles (.*)", line).groups()
    words = shlex.split(words)
    hpcparticles(words, int(ranks or 1))
    assert "-o" not in words or (folder / words[words.index("-o") + 1]).stat().st_size


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "sh") or blocks(page, "python")], ids=lambda page: page.name
)
def test_examples_of_a_page(folder, page):
    for line in "".join(blocks(page, "sh")).splitlines():
        run_example(line, folder)
    run([sys.executable, "-c", "".join(blocks(page, "python"))])


def test_examples_of_help(folder):
    for command in sorted(COMMANDS, key=lambda name: name != "sample"):
        example = run([sys.executable, "-m", "hpcparticles", command, "--help"]).stdout.split("example:\n")[1].strip()
        assert example.startswith(f"hpcparticles {command} ")
        run_example(example, folder)


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            content = (page.parent / target).read_bytes().lower()
            assert not anchor or f"# {anchor.replace('-', ' ')}\n".encode() in content
