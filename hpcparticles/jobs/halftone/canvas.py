"""The image at the resolution that its dots can show, and its pull on them. Each rank holds a strip of it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from PIL import Image

from hpcparticles.backend import Array
from hpcparticles.fourier.convolution import FieldConvolution
from hpcparticles.fourier.transpose import transposed
from hpcparticles.jobs.halftone.dot_sizes import values_under
from hpcparticles.jobs.halftone.tones import total_of
from hpcparticles.memory.estimate import bytes_of
from hpcparticles.parallel.bricks import Bricks, Patch
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.partition import Partition
from hpcparticles.spatial.box import Box

_MOST_PIXELS_PER_DOT = 64
_ALWAYS_ALLOWED_PIXELS = 1 << 20
LEAST_SPACING = 0.75  # in pixels; closer dots get a finer canvas
_MOST_SPACING = 2  # and the closest dots of a coarser one are this far apart
_OWN_INK = 0.6  # the share of the force on a dot that comes from its own ink
_SPACING_SLOPE = 0.5  # so a step of one local spacing does not carry a dot into a much denser place
_SPACING_IN_COLOR = 0.7  # other inks come closer; on a photograph this scored best, and at 1 the dots kept swinging
_LEAST_DARKNESS = 1e-20  # keeps the spacing finite in white


class Attraction(NamedTuple):
    start: np.ndarray
    shape: tuple[int, ...]
    values: Array


def _peak(comm: Communicator, darkness: np.ndarray) -> np.float32:
    return np.float32(comm.max(float(darkness.max(initial=0))))


def least_shrink(pixels: int, dots: int) -> float:
    """The side of a pixel of the finest canvas that is allowed, in pixels of the image."""
    return math.sqrt(pixels / (_MOST_PIXELS_PER_DOT * dots + _ALWAYS_ALLOWED_PIXELS))


def _resampling(comm: Communicator, darkness: np.ndarray, dots: int) -> tuple[int, float]:
    """The factors by which the canvas is finer, and coarser, than the image."""
    closest_spacing = math.sqrt(total_of(comm, darkness) / float(_peak(comm, darkness)) / dots)
    shrink = max(closest_spacing / _MOST_SPACING, least_shrink(comm.sum(darkness.size), dots))
    if closest_spacing < LEAST_SPACING and shrink < 1:
        return min(round(1 / closest_spacing + 0.2), math.floor(1 / shrink)), 1
    return 1, shrink if shrink >= 2 else 1


def planned_bytes(comm: Communicator, darkness: np.ndarray, dots: int) -> float:
    """The peak comes with the image, with the FFT of its pull, or with the steps."""
    grow, shrink = _resampling(comm, darkness, dots)
    image = comm.sum(darkness.size)
    pixels = image * (grow / shrink) ** 2
    pulling = bytes_of(fft=75 * pixels, dots=95 * dots)
    stepping = bytes_of(pull=16 * pixels, dots=200 * dots)
    return max(bytes_of(tones=10 * image), bytes_of(given=image, canvas=4 * pixels, work=max(pulling, stepping)))


def _rows_resampled(rows: np.ndarray, grow: int, shrink: float) -> np.ndarray:
    if shrink == 1:
        return rows.repeat(grow, axis=1) if grow > 1 else rows
    width = max(round(rows.shape[1] / shrink), 1)
    if not len(rows):
        return rows[:, :width]
    return np.asarray(Image.fromarray(rows).resize((width, len(rows)), Image.Resampling.BOX))


def canvases(
    host: Driver, layers: list[np.ndarray], total: np.ndarray, counts: list[int], periodic: bool
) -> tuple[list[Canvas], Canvas]:
    """One for each ink and one for all together, on the same pixels and with the same charge of a dot.

    The layers and their total are this rank's even share of the image's rows.
    """
    comm = host.comm
    shape = comm.sum(len(total)), total.shape[1]
    darkest = int(np.argmax([_peak(comm, layer) for layer in layers])) if len(layers) > 1 else 0
    grow, shrink = _resampling(comm, layers[darkest], counts[darkest])

    def resampled(darkness: np.ndarray) -> np.ndarray:
        strip = transposed(comm, host.backend, _rows_resampled(darkness, grow, shrink), 1).T
        return _rows_resampled(np.ascontiguousarray(strip), grow, shrink)

    inks = list(map(resampled, layers))
    if len(inks) == 1:
        alone = Canvas(host, inks[0] / _peak(comm, inks[0]), counts[0], shape, periodic)
        return [alone], alone
    charge = total_of(comm, total) / sum(counts) * comm.sum(inks[0].size) / math.prod(shape)
    inks = [ink * np.float32(count * charge / total_of(comm, ink)) for ink, count in zip(inks, counts)]
    together = np.sum(inks, axis=0)
    peak = max(_peak(comm, mixed(ink, together)) for ink in inks)
    each_ink = [Canvas(host, ink / peak, count, shape) for ink, count in zip(inks, counts)]
    return each_ink, Canvas(host, together / peak, sum(counts), shape)


def _with_bounded_slope(rows: np.ndarray, periodic: bool) -> np.ndarray:
    """The greatest values under those of each row that change by at most `_SPACING_SLOPE` from one to the next."""
    length = rows.shape[1]
    for _ in range(2):
        rows = np.tile(rows[:, ::-1], 2 if periodic else 1)
        ramp = _SPACING_SLOPE * np.arange(rows.shape[1], dtype=np.float32)
        rows = np.minimum(rows, np.minimum.accumulate(rows - ramp, axis=1) + ramp)[:, -length:]
    return rows


def mixed(own: Array, together: Array) -> Array:
    """A dot of one ink feels this blend of the forces within its ink and of those among all."""
    return own if own is together else _OWN_INK * own + (1 - _OWN_INK) * together


class Canvas:
    """Lengths are in its own pixels. `darkness` is this rank's strip from x = `first` on, indexed [x, y].

    What a dot feels of it peaks at 1. `contrast` is how much darker than the mean it is around an average dot.
    """

    def __init__(
        self, host: Driver, darkness: np.ndarray, dots: int, image_shape: tuple[int, ...], periodic: bool = False
    ) -> None:
        self.host = host
        self.darkness = np.ascontiguousarray(darkness)
        self.bounds = host.comm.bounds(len(darkness))
        self.first = self.bounds[host.comm.rank]
        self.shape = self.bounds[-1], darkness.shape[1]
        self.box = Box(np.zeros(2), np.array(self.shape, float), (periodic, periodic))
        self.image_size = np.array(image_shape[::-1], float)
        self.scale = self.image_size / self.box.size  # image pixels in one of the canvas
        total = total_of(host.comm, self.darkness)
        self.dots = dots
        self.charge = total / dots
        self.contrast = total_of(host.comm, np.square(self.darkness)) * math.prod(self.shape) / total**2

    def work_at(self, points: np.ndarray) -> np.ndarray:
        """What a dot costs, about 1 on average: half of that is its near field, which grows with the darkness."""
        darkness = values_under(self.host, self.darkness, points[:, ::-1])
        return 0.5 + 0.5 * darkness * math.prod(self.shape) / (self.contrast * self.charge * self.dots)

    def _local_spacings(self, darkness: np.ndarray) -> np.ndarray:
        """How far apart the dots will be at each pixel, or less if a darker place is near."""
        comm, backend, periodic = self.host.comm, self.host.backend, self.box.wraps
        spacings = np.sqrt(np.float32(self.charge) / np.maximum(darkness, np.float32(_LEAST_DARKNESS)))
        spacings = _with_bounded_slope(spacings, periodic)
        spacings = _with_bounded_slope(transposed(comm, backend, spacings, 1).T, periodic)
        return transposed(comm, backend, spacings.T, 0)

    def attraction(self, driver: Driver, partition: Partition, together: Canvas) -> list[Attraction]:
        """The pull and the local spacing in each local block's region, at pixel centers, and one pixel beyond."""
        backend, periodic = driver.backend, self.box.wraps
        rim = 0 if periodic else 1
        shape = self.shape[0] + 2 * rim, self.shape[1] + 2 * rim
        slabs = Bricks.slabs(driver, shape, np.float32)
        darkness = mixed(self.darkness, together.darkness)
        convolution = FieldConvolution(
            driver, shape, np.ones(2), lambda distance2: 1 / distance2, np.float32, periodic=periodic
        )
        field = convolution.field(slabs.add([Patch((self.first + rim, rim), backend.asarray(-darkness))]))
        del convolution
        spacings = self._local_spacings(darkness)
        if together is not self:
            spacings *= _SPACING_IN_COLOR
        field.append(slabs.add([Patch((self.first + rim, rim), backend.asarray(spacings))]))
        patches = []
        for region in (partition.region(block, self.box) for block in driver.local_blocks):
            first, last = (np.floor(corner + 0.5).astype(int) for corner in (region.lo, region.hi))
            values = backend.xp.empty((*(last + 2 - first).tolist(), len(field)), np.float32)
            patches.append(Patch(tuple((first + rim - 1).tolist()), values.transpose(2, 0, 1)))
        slabs.fetch(field, patches)
        return [
            Attraction(np.array(start) - rim, values.shape[1:], values.transpose(1, 2, 0)) for start, values in patches
        ]
