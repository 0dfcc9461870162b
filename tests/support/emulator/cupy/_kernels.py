import ctypes
import hashlib
import os
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from ._array import ndarray, touched

_KERNEL = re.compile(r"^KERNEL (\w+)\(\s*(\w+).*?^\}", re.MULTILINE | re.DOTALL)


def _with_launcher(kernel):
    """The launcher follows its kernel, so that it is in the same namespace."""
    name, split = kernel.groups()
    return f"{kernel[0]}\nLAUNCHER({name}, {int(split == 'Teams')})"


class RawModule:
    """Compiles the CUDA entry points for the host."""

    def __init__(self, *, code, options):
        code = _KERNEL.sub(_with_launcher, code.replace("extern __shared__", "extern thread_local"))
        source = Path(__file__).with_name("device.h").read_text() + code
        flags = [
            *(option[1:] for option in options if option.startswith("--std")),
            "-ffp-contract=off",
            "-O2",
            "-fcf-protection=none",
            "-pthread",
        ]
        folder = Path(tempfile.gettempdir(), f"hpcparticles-emulator-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        library = folder / f"{hashlib.sha256(source.encode()).hexdigest()}.so"
        if not library.exists():
            draft = library.with_suffix(f".{os.getpid()}")
            subprocess.run(
                ["c++", *flags, "-shared", "-fPIC", "-x", "c++", "-", "-o", draft], input=source.encode(), check=True
            )
            draft.replace(library)
        self._library = ctypes.CDLL(str(library))

    def get_function(self, name):
        def launch(grid, block, arguments, shared_mem):
            assert shared_mem <= 49152
            assert 0 < grid[0] < 2**31
            assert 0 < block[0] <= 1024
            values = [
                np.array(each.data.ptr, np.uint64) if isinstance(each, ndarray) else np.asarray(each)
                for each in arguments
            ]
            if any(value.size != 1 for value in values):
                raise TypeError("a host array was passed to a kernel")
            addresses, sizes = (
                np.array(each, np.int64) for each in zip(*((value.ctypes.data, value.nbytes) for value in values))
            )
            if not self._library[f"launch_{name}"](grid[0], block[0], len(values), addresses.ctypes, sizes.ctypes):
                raise TypeError(f"the arguments of {name} do not have the sizes of its parameters")
            allocations, touched[:] = touched[:], []
            if not all(allocation.intact() for allocation in allocations):
                raise RuntimeError(f"{name} wrote outside an array")

        return launch
