"""Turns whatever goes wrong while a file is read into one message that names it."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Iterator

import numpy as np

from hpcparticles.errors import InputError
from hpcparticles.hints import PathLike


@contextlib.contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Names the file in every complaint, and makes one of whatever a parser raises on bytes that it cannot follow."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    except InputError as error:
        if not str(error).startswith(f"{path}: "):
            error.args = (f"{path}: {error}",)
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise InputError(f"{path}: {os.strerror(error.errno or 2).lower()}") from None
    except MemoryError:
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{path}: the file is damaged, truncated or of an unsupported kind ({detail})") from error
