"""Shapes made of disks."""

import numpy as np

LOPSIDED = np.array([[0, 0, 0.5], [0.6, 0.1, 0.3], [0.2, 0.9, 0.15]])


def disks_of(poses, disks):
    centers = (poses[:, 0] + 1j * poses[:, 1])[:, None] + np.exp(1j * poses[:, 2, None]) * (
        disks[:, 0] + 1j * disks[:, 1]
    )
    return np.stack([centers.real, centers.imag], axis=-1)
