"""The examples that end each command's --help, after the `EXAMPLE` of its own module."""

from __future__ import annotations

_FURTHER = {
    "sample": ["web -n 4096 -o web.hdf5"],
    "density": [
        "web.hdf5 --slice z --center densest --grid 64 --units Msun/kpc**3 -o slice.png",
        "web.hdf5 --grid 8192 --dry-run --ranks 512 -o grid.h5",
    ],
    "halos": ["web.hdf5 -o web-halos.csv"],
    "profiles": ["web.hdf5 --centers web-halos.csv --edges 0.5:4:6 --project z -o rings.csv"],
    "stamps": ["web.hdf5 --centers densest:2 --width 5Mpc --grid 32 --units Msun/kpc**2 -o clusters.h5"],
    "lens": ["clusters.h5 --z-source 2 -o lens.fits"],
    "spectrum": ["web.hdf5 --grid 16 --redshift-space z --poles 0,2 -o poles.csv"],
    "tessellate": ["web.hdf5 --no-faces -o volumes.csv"],
    "triangulate": ["web.hdf5 -o simplices.csv"],
    "interpolate": ["web.hdf5 --velocity --grid 16 -o flow.vti"],
    "stencils": ["halo.h5 -k 20 --operator dx -o dx.npz"],
    "neighbors": ["web.hdf5 --voronoi -o pairs.csv"],
    "pair_correlation": ["web.hdf5 --edges 1:10:9 -o g.csv"],
    "halftone": ["photo.png --page A6 --pen 2mm -o plot.gcode"],
    "pack": ["--shape 'chain:2:{x}' --size 10 --sweep x=1,2 --runs 4 -o sweep.csv"],
    "plot": ["density.h5 --cmap viridis --color-scale linear -o density.pdf"],
    "info": ["web.hdf5"],
}


def epilog(command: str, first: str) -> str:
    lines = [first, *(f"hpcparticles {command} {words}" for words in _FURTHER.get(command, []))]
    text = "examples:" + "".join(f"\n  {line}" for line in lines)
    if command != "sample" and ("halo.h5" in text or "web.hdf5" in text):
        text += "\n\nThe examples of `hpcparticles sample --help` make the particles."
    return text
