"""Which estimator is asked for, and how to make it."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, get_args

from hpcparticles.errors import InputError, one_of, whole_number
from hpcparticles.jobs.density.estimators.adaptive import AdaptiveEstimator
from hpcparticles.jobs.density.estimators.base import Estimator, Selection
from hpcparticles.jobs.density.estimators.cell_slice import CellSliceEstimator
from hpcparticles.jobs.density.estimators.dtfe import DtfeEstimator
from hpcparticles.jobs.density.estimators.exact import ExactEstimator, ShearedTessEstimator
from hpcparticles.jobs.density.estimators.sph_kernel import KERNELS
from hpcparticles.jobs.density.estimators.splines import SPLINE_WIDTHS, SplineEstimator
from hpcparticles.jobs.density.estimators.tess.estimator import TessEstimator
from hpcparticles.jobs.density.estimators.tess.generators import generators_for
from hpcparticles.jobs.density.quantities import is_simulations_smoothing
from hpcparticles.jobs.density.views.view import View
from hpcparticles.parallel.driver import Driver

Method = Literal["tess", "ngp", "cic", "tsc", "sph", "acic", "exact", "dtfe"]
METHODS = get_args(Method)
DEFAULT_NEIGHBORS = 32
_MOST_NEIGHBORS = 1 << 20


class Margins(NamedTuple):
    """Around a window, in bounds of the particles' spacing."""

    reaching: int  # holds the particles whose mass may reach the window
    shaping: int  # holds those that shape their cells or kernels, too


_MARGINS = {
    "tess": Margins(2, 3),
    "exact": Margins(2, 3),
    "sph": Margins(1, 2),
    "acic": Margins(2, 4),
    "dtfe": Margins(3, 4),
}
_KINDS: dict[str, type[Estimator]] = {
    "tess": TessEstimator,
    "exact": ExactEstimator,
    "sph": AdaptiveEstimator,
    "acic": AdaptiveEstimator,
    "dtfe": DtfeEstimator,
    **dict.fromkeys(SPLINE_WIDTHS, SplineEstimator),
}


@dataclass(frozen=True)
class EstimatorOptions:
    """An estimator and its settings."""

    method: str
    neighbors: int | None = None
    kernel: str = "gaussian"
    smoothed: bool = False  # whether the lengths are given
    tolerance: float | None = None
    is_default: bool = False  # whether the caller named no method, so that the particles may still change it
    takes_files_kernel: bool = False

    @classmethod
    def of(
        cls, method: str | None, neighbors: int | None, kernel: str | None, smoothing: object, tolerance: float | None
    ) -> EstimatorOptions:
        """From the caller's keywords."""
        chosen = "tess" if method is None else one_of("method", method, METHODS)
        takes_files_kernel = kernel is None and is_simulations_smoothing(smoothing)
        if kernel is None:
            kernel = "cubic" if takes_files_kernel else "gaussian"
        one_of("kernel", kernel, KERNELS)
        if neighbors is not None:
            whole_number("neighbors", neighbors, 1, _MOST_NEIGHBORS)
            if chosen not in ("sph", "acic"):
                raise InputError(f"neighbors applies to the methods sph and acic, not to {chosen}")
            if smoothing is not None:
                raise InputError("give `neighbors` or `smoothing`, not both")
        if chosen != "sph" and (kernel != "gaussian" or smoothing is not None or tolerance is not None):
            raise InputError(f'`kernel`, `smoothing` and `tolerance` apply to `method="sph"`, not to {chosen}')
        if tolerance is not None and not (isinstance(tolerance, numbers.Real) and 0 <= tolerance < 1):
            raise InputError(f"tolerance must be a number from 0 up to 1, such as 1e-3, not {tolerance!r}")
        return cls(chosen, neighbors, kernel, smoothing is not None, tolerance, method is None, takes_files_kernel)

    def with_files_kernel(self, named: object) -> EstimatorOptions:
        """For the smoothing lengths of a file, which may name the kernel that they go with."""
        if named is None or not self.takes_files_kernel:
            return self
        if named not in KERNELS:
            raise InputError(
                f'the file\'s kernel is {named!r}, which is not offered; choose one, such as `kernel="cubic"`'
            )
        return replace(self, kernel=str(named))

    def on_a_lattice(self) -> EstimatorOptions:
        """The default there. TESS gives the particles of a lattice unequal numbers of grid points."""
        return replace(self, method="exact")

    @property
    def has_cells(self) -> bool:
        """Whether a particle's mass goes to its Voronoi cell or its Delaunay tetrahedra."""
        return self.method in ("tess", "exact", "dtfe")

    @property
    def can_slice(self) -> bool:
        """Whether it defines a field at every place, with no grid."""
        return self.has_cells or self.method == "sph"

    @property
    def walks_layers(self) -> bool:
        """Whether a projection costs more with each layer of the grid."""
        return self.method == "tess" or (self.method == "sph" and self.kernel == "gaussian")

    @property
    def is_spline(self) -> bool:
        return self.method in SPLINE_WIDTHS

    @property
    def folds_indices(self) -> bool:
        """Whether it can take particles that lie a little outside a periodic box, in single precision."""
        return SPLINE_WIDTHS.get(self.method, 0) > 1

    @property
    def support(self) -> int:
        """How many particles near a place bound the reach of the mass there."""
        if self.has_cells:
            return 1
        return self.neighbors or DEFAULT_NEIGHBORS

    @property
    def margins(self) -> Margins | None:
        """None where a particle's reach does not depend on the others."""
        return None if self.is_spline or self.smoothed else _MARGINS[self.method]

    @property
    def kind(self) -> type[Estimator]:
        return _KINDS[self.method]

    def estimator(
        self,
        driver: Driver,
        view: View,
        selection: Selection,
        total: int,
        banded: bool = False,
        has_walls: bool = False,
    ) -> Estimator:
        """`total` counts the particles in the box, selected or not."""
        if self.is_spline:
            return SplineEstimator(driver, view, selection, self.method, banded)
        if view.is_slice and self.method in ("tess", "exact"):
            return CellSliceEstimator(driver, view, selection)
        if self.method == "tess" and view.shear:
            return ShearedTessEstimator(driver, view, selection)
        if self.method == "tess":
            with driver.phase("select"):
                view, generators = generators_for(driver, view, selection)
            return TessEstimator(driver, view, generators, selection.weights)
        if self.method == "dtfe":
            return DtfeEstimator(driver, view, selection)
        if self.method == "exact":
            return ExactEstimator(driver, view, selection)
        shape = "cube" if self.method == "acic" else self.kernel
        neighbors = None if self.smoothed else min(self.support, total)
        return AdaptiveEstimator(driver, view, selection, shape, neighbors, self.tolerance, has_walls)
