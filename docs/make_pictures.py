"""Makes the manual's pictures by its own commands. Arguments name the pages; by default all.

HPCPARTICLES_TEST_DATA names the folder of the real snapshot.
"""

from __future__ import annotations

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image
from skimage import data

import hpcparticles as hp

DOCS = Path(__file__).resolve().parent
SNAPSHOTS = dict.fromkeys(("cosmology", "movies"), "galaxy_interaction.hdf5")
_MOST_PIXELS = 900


def write_inputs(page: Path, text: str, folder: Path) -> None:
    if page.stem in SNAPSHOTS:
        (folder / "snapshot.hdf5").symlink_to(
            Path(os.environ["HPCPARTICLES_TEST_DATA"], SNAPSHOTS[page.stem]).resolve()
        )
    for name, content in re.findall(r"this in `(.*?)`:\s+```text\n(.*?)```", text, re.DOTALL):
        (folder / name).write_text(content)
    Image.fromarray(data.camera()).save(folder / "photo.png")
    atoms = 2.5 * hp.pack("sphere", 14).poses
    rows = "".join(f"{kind} {x} {y} {z}\n" for kind, (x, y, z) in zip(np.resize(["Cu", "Zr"], len(atoms)), atoms))
    (folder / "glass.xyz").write_text(f'{len(atoms)}\nLattice="35 0 0 0 35 0 0 0 35"\n{rows}')


def draw_page(page: Path, folder: Path) -> None:
    text = page.read_text(encoding="utf-8")
    wanted = re.findall(r"\]\(images/(.*?)\)", text)
    write_inputs(page, text, folder)
    lines = "".join(re.findall(r"^```sh\n(.*?)^```", text, re.MULTILINE | re.DOTALL)).splitlines()
    if "poisson.png" in wanted:
        subprocess.run(
            [sys.executable, DOCS.parent / "examples" / "poisson.py", "-o", "poisson.png"], cwd=folder, check=True
        )
    script = "".join(re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL))
    for command in [*map(shlex.split, lines), [sys.executable, "-c", script]]:
        if not all((folder / name).exists() for name in wanted):
            subprocess.run(command, cwd=folder, check=True)
    for name in wanted:
        if name.endswith(".gif"):
            shutil.copy(folder / name, DOCS / "images" / name)
            continue
        picture = Image.open(folder / name).convert("RGB")
        picture.thumbnail((_MOST_PIXELS, _MOST_PIXELS), Image.Resampling.LANCZOS)
        picture.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
            DOCS / "images" / name, optimize=True
        )


if __name__ == "__main__":
    for page in sorted(DOCS.glob("*.md")):
        is_wanted = page.stem in sys.argv[1:] or not sys.argv[1:]
        if is_wanted and "```sh" in page.read_text(encoding="utf-8"):
            with tempfile.TemporaryDirectory() as folder:
                draw_page(page, Path(folder))
