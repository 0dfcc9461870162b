"""The former names of what bins.py has."""

from hpcparticles.spatial.bins import BinGrid as CellGrid
from hpcparticles.spatial.bins import BinnedPoints as Cells

__all__ = ["CellGrid", "Cells"]
