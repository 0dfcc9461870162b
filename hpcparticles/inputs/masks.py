"""Masked values, for the jobs that can take gaps."""

from __future__ import annotations

from typing import Any

import numpy as np


def with_masked_as_nan(values: Any) -> object:  # noqa: ANN401 - NumPy's masked arrays, or Astropy's
    is_masked = np.ma.isMaskedArray(values) or hasattr(values, "unmasked")
    return values.astype(float).filled(np.nan) if is_masked and values.dtype.kind in "fiub" else values
