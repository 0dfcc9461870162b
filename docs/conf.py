"""Sphinx's settings. Its source folder is the checkout, so that the pages' links also work as plain Markdown."""

import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

from hpcparticles import __all__, __version__

project, release, author = "hpcparticles", __version__, "the hpcparticles developers"
copyright = author
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "docs/api/*.rst"]
templates_path = ["templates"]
# Some file systems do not tell `lens` from `Lens`.
autosummary_filename_map = {f"{project}.{name}": f"{name}-class" for name in __all__ if name != name.lower()}
default_role = "literal"
myst_heading_anchors = 3
autodoc_typehints = "none"  # the docstrings say more
napoleon_use_ivar = True
html_theme = "furo"
html_title = f"{project} {release}"


def _add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    """The sidebar follows the README's table of pages."""
    if name == root_doc:
        pages = re.findall(r"^\| \[(.+?)\]\((.+?)\.md\) \|", source[0].partition("## Manual")[2], re.MULTILINE)
        source[0] += "\n```{toctree}\n:hidden:\n" + "".join(f"{title} <{page}>\n" for title, page in pages) + "```\n"


def _add_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_contents)
    app.connect("build-finished", _add_front_page)
