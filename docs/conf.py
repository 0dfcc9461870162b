"""Sphinx's settings. Its source folder is the checkout, so that the pages' links also work as plain Markdown."""

import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

from hpcparticles import Result, __all__, __version__

project, release, author = "hpcparticles", __version__, "the hpcparticles developers"
copyright = author
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "docs/api/*.rst"]
templates_path = [str(Path(__file__).parent / "templates")]  # autosummary would look in the source folder
# Some file systems do not tell `lens` from `Lens`.
autosummary_filename_map = {f"{project}.{name}": f"{name}-class" for name in __all__ if name != name.lower()}
default_role = "literal"
myst_heading_anchors = 3
autodoc_typehints = "none"  # the docstrings say more
napoleon_use_param = napoleon_use_rtype = False  # several names may share an entry
napoleon_custom_sections = [("Attributes", "params_style")]
html_theme = "furo"
html_static_path, html_css_files = ["static"], ["site.css"]
html_title = f"{project} {release}"


def _add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    """The sidebar follows the README's table of pages."""
    if name == root_doc:
        pages = re.findall(r"^\| \[(.+?)\]\((.+?)\.md\) \|", source[0].partition("## Manual")[2], re.MULTILINE)
        source[0] += "\n```{toctree}\n:hidden:\n" + "".join(f"{title} <{page}>\n" for title, page in pages) + "```\n"


def _escape_bars(app: Sphinx, what: str, name: str, item: object, options: object, lines: list[str]) -> None:
    """In a docstring, |x| is an absolute value and no substitution."""
    lines[:] = [line if line.lstrip().startswith((">>>", "...")) else line.replace("|", r"\|") for line in lines]


def _hide_constructor(app: Sphinx, what: str, name: str, item: object, *others: object) -> tuple[str, str] | None:
    """Only jobs make results."""
    return ("", "") if isinstance(item, type) and issubclass(item, Result) else None


def _add_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_contents)
    app.connect("autodoc-process-docstring", _escape_bars)
    app.connect("autodoc-process-signature", _hide_constructor)
    app.connect("build-finished", _add_front_page)
