"""What the gradient of a velocity says of the flow."""

from __future__ import annotations

import numpy as np


def flow_fields(gradients: np.ndarray) -> dict[str, np.ndarray]:
    """From gradients[..., i, j] = ∂v_i/∂x_j. The shear is the norm of the symmetric part without its trace."""
    dims, turned = gradients.shape[-1], np.swapaxes(gradients, -1, -2)
    divergence, curl = np.trace(gradients, axis1=-2, axis2=-1), turned - gradients
    shear = (gradients + turned) / 2 - divergence[..., None, None] * np.eye(dims) / dims
    pairs = (
        {"vorticity": (0, 1)} if dims == 2 else {"vorticity_x": (1, 2), "vorticity_y": (2, 0), "vorticity_z": (0, 1)}
    )
    vorticity = {name: curl[..., i, j].copy() for name, (i, j) in pairs.items()}
    return {"divergence": divergence, **vorticity, "shear": np.sqrt((shear**2).sum(axis=(-2, -1)))}
