"""What the gradient of a velocity says of the flow."""

from __future__ import annotations

import numpy as np

_VORTICITY_AXES = {2: {"vorticity": (0, 1)}, 3: {"vorticity_x": (1, 2), "vorticity_y": (2, 0), "vorticity_z": (0, 1)}}


def flow_fields(gradients: np.ndarray) -> dict[str, np.ndarray]:
    """From gradients[..., i, j] = ∂v_i/∂x_j. The shear is the norm of the symmetric part without its trace."""
    dims = gradients.shape[-1]
    transposed = np.swapaxes(gradients, -1, -2)
    divergence = np.trace(gradients, axis1=-2, axis2=-1)
    curl = transposed - gradients
    shear = (gradients + transposed) / 2 - divergence[..., None, None] * np.eye(dims) / dims
    vorticity = {name: curl[..., i, j].copy() for name, (i, j) in _VORTICITY_AXES[dims].items()}
    return {"divergence": divergence, **vorticity, "shear": np.sqrt((shear**2).sum(axis=(-2, -1)))}
