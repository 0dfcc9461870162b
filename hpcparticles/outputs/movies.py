"""Writes the maps of a series as a GIF, by Pillow, or as an MP4, by FFmpeg."""

from __future__ import annotations

import contextlib
import itertools
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from hpcparticles.data.result import Sketch
from hpcparticles.data.units import Units
from hpcparticles.errors import InputError, positive_number
from hpcparticles.outputs.formats import MOVIE_SUFFIXES
from hpcparticles.outputs.output import OutputFiles
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.monitor import current_monitor
from hpcparticles.plots.style import Style

if TYPE_CHECKING:
    from hpcparticles.jobs.density.result import Density
    from hpcparticles.outputs.series import Series

Entry = TypeVar("Entry")
_USUAL_FPS = 12.5  # a GIF counts in hundredths of a second
_LEAST_FPS, _MOST_FPS = 0.01, 1000
_MOST_GIF_FPS = 50  # browsers slow a faster one down to 10
_SAMPLED_PIXELS = 1 << 20  # of all frames together, that set the colors


def checked_fps(path: Path, fps: float | None) -> float:
    """It also finds, before the work, whether the movie can be written."""
    suffix = path.suffix.lower()
    if suffix not in MOVIE_SUFFIXES:
        raise InputError(f"{path} is no movie; its name must end in {' or '.join(MOVIE_SUFFIXES)}")
    if suffix == ".mp4" and not shutil.which("ffmpeg"):
        raise InputError("an MP4 needs the program ffmpeg on the PATH; install FFmpeg, or write a .gif")
    most = _MOST_GIF_FPS if suffix == ".gif" else _MOST_FPS
    if fps is not None and not _LEAST_FPS <= positive_number("fps", fps) <= most:
        raise InputError(f"fps must be from {_LEAST_FPS} to {most} for {suffix}, not {fps:g}")
    return fps or _USUAL_FPS


def _write_gif(path: Path, frames: Iterator[np.ndarray], fps: float, colors: np.ndarray) -> None:
    """With one palette, since a value's color would flicker with one for each frame."""
    from PIL import Image

    palette = Image.new("P", (1, 1))
    palette.putpalette(colors.tobytes())
    pictures = (Image.fromarray(each).quantize(palette=palette, dither=Image.Dither.NONE) for each in frames)
    duration = 10 * round(100 / fps)
    next(pictures).save(path, "GIF", save_all=True, append_images=pictures, duration=duration, loop=0, optimize=False)


def _write_mp4(path: Path, frames: Iterator[np.ndarray], fps: float) -> None:
    first = next(frames)
    height, width, _ = first.shape
    given = f"-f rawvideo -pix_fmt rgb24 -s {width}x{height} -framerate {fps} -i pipe:"
    playable = "-vf pad=ceil(iw/2)*2:ceil(ih/2)*2:color=white -pix_fmt yuv420p -q:v 2 -f mp4"
    words = [*f"ffmpeg -y -loglevel error {given} {playable}".split(), f"file:{path}"]
    with tempfile.TemporaryFile() as complaints:
        with (
            contextlib.suppress(BrokenPipeError),
            subprocess.Popen(words, stdin=subprocess.PIPE, stderr=complaints) as encoder,
        ):
            assert encoder.stdin
            encoder.stdin.writelines(each.data for each in itertools.chain([first], frames))
        if encoder.wait():
            complaints.seek(0)
            raise OSError(f"ffmpeg failed: {complaints.read(400).decode(errors='replace').strip()}")


def chosen_entry(entries: Mapping[str, Entry], entry: str | None, step: str, noun: str) -> Entry:
    if not entries:
        raise InputError(f"{step} holds no {noun} to draw")
    if entry not in entries and (entry is not None or len(entries) > 1):
        raise InputError(f"{step} has {', '.join(entries)} to draw; choose one with `entry`")
    return entries[entry or next(iter(entries))]


def _map_in(step: dict[str, Any], number: int, entry: str | None) -> Density:
    maps = {name: each for name, each in step.items() if getattr(each, "kind", "") == "density" and len(each.shape) > 1}
    return chosen_entry(maps, entry, f"step {number}", "map of density")


def _pooled(comm: Communicator, samples: list[tuple[int, Sketch]]) -> Sketch:
    """In the order of the frames, so that the ranks do not matter."""
    of_all = [sample for _, sample in sorted(itertools.chain(*comm.allgather(samples)), key=lambda pair: pair[0])]
    if any(sample.keys() != of_all[0].keys() for sample in of_all):
        raise InputError("the steps do not all have the same maps, so they make no movie")
    return {key: np.concatenate([sample[key] for sample in of_all])[None] for key in of_all[0]}


def _require_one_unit(comm: Communicator, own: set[tuple[str | None, str | None]]) -> None:
    """Of length and of mass. All frames share the first one's axes and color bar."""
    found = sorted(f"{length} and {mass}" for length, mass in own.union(*comm.allgather(own)))
    if len(found) > 1:
        raise InputError(f"some maps are in {found[0]}, and others in {found[1]}; make them all with the same `units`")


def write_movie(
    files: OutputFiles, path: Path, series: Series, entry: str | None, fps: float | None, style: Style
) -> None:
    """Each rank reads whole steps, and draws every so many. The first one encodes them."""
    from hpcparticles.plots.movie import Screen, captions

    comm, alone, monitor = files.comm, Communicator(), current_monitor()
    rate = checked_fps(path, fps)
    series = series._for_reading(series.path, alone, mapped=True)
    times = comm.broadcast(series.times.tolist())
    if not times:
        raise InputError(f"{series.path.name} has no steps")
    samples, parameters, units = [], {}, set()
    for number in range(comm.rank, len(times), comm.size):
        result = _map_in(series[number], number, entry)
        parameters[number] = result.parameters
        base = result.base_units or Units()
        units.add((base.length, base.mass))
        count, random = _SAMPLED_PIXELS // len(times) + 1, np.random.default_rng(number)
        images = {key: image.ravel() for key, image in result._sketch(alone).items()}
        samples.append(
            (
                number,
                {key: random.choice(image, min(count, image.size), replace=False) for key, image in images.items()},
            )
        )
    _require_one_unit(comm, units)
    for others in comm.allgather(parameters):
        parameters = parameters | others
    texts = captions([parameters[number] for number in range(len(times))], times)
    screen = Screen(_map_in(series[0], 0, entry), _pooled(comm, samples), texts[0], style)

    def frames() -> Iterator[np.ndarray]:
        for first in range(0, len(times), comm.size):
            monitor.frames = "picture", first, len(times)
            number, own = first + comm.rank, np.empty((0, 0, 0, 3), np.uint8)
            if number < len(times):
                result = _map_in(series[number], number, entry)
                own = screen.frame(result, result._sketch(alone), texts[number])[None]
            yield from comm.gather_rows(own)

    with files.writing(path) as partial:
        if comm.rank > 0:
            list(frames())  # which gives nothing here
        elif path.suffix.lower() == ".gif":
            _write_gif(partial, frames(), rate, screen.palette())
        else:
            _write_mp4(partial, frames(), rate)
    monitor.frames = None
