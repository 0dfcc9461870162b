"""Images of a known convergence."""

import dataclasses

import numpy as np

import hpcparticles as hp


def image_of(team, function, shape=(256, 256), sides=(2.0, 2.0)):
    """A density with the function's values at its pixels, and those pixels' coordinates."""
    corner = np.array([*sides, 1]) / 2
    empty = hp.estimate_density(
        team.part(np.zeros((3, 3))), (*shape, 1), box=(-corner, corner), project="z", method="ngp", **team.options
    )
    x, y = (empty.origin + (np.moveaxis(np.indices(shape), 0, -1) + 0.5) * empty.spacing).transpose(2, 0, 1)
    return dataclasses.replace(empty, values=function(x, y)[empty.start :][: len(empty.values)]), x, y


def stamps_of(team, function, widths, side):
    """Stamps with the function's values at their pixels."""
    centers = np.zeros((len(widths), 3))
    empty = hp.stamps(team.part(centers), centers, side, width=widths, method="ngp", **team.options)
    x = np.multiply.outer(empty.widths, (np.arange(side) + 0.5) / side - 0.5)
    return dataclasses.replace(empty, values=function(x[:, :, None], x[:, None, :]))
