"""Compiles each subpackage's kernel headers into one shared library for each vector level."""

import os
import platform
import shlex
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

PACKAGE = Path("hpcparticles")
HEADERS = sorted(header.relative_to(PACKAGE) for header in PACKAGE.rglob("*.h"))
# Contraction is off so that ties fall the same way at every vector level and on the GPU.
FLAGS = ["-std=c++17", "-O3", "-g0", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math"]
FLAGS += ["-fno-exceptions", "-fno-rtti", "-fvisibility=hidden", "-Wno-psabi"]
FLAGS += ["-Wno-uninitialized"]  # GCC 12 warns about its own AVX-512 intrinsics
EXTRA_FLAGS = shlex.split(os.environ.get("HPCPARTICLES_CXXFLAGS", ""))
LEVELS: dict[str, list[str]] = {"baseline": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    LEVELS["avx2"] = ["-mavx2", "-mfma", "-mbmi2", "-mpopcnt"]
    LEVELS["avx512"] = [*LEVELS["avx2"], "-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw"]
if (highest := os.environ.get("HPCPARTICLES_VECTOR_LEVEL")) in LEVELS:
    LEVELS = dict(list(LEVELS.items())[: list(LEVELS).index(highest) + 1])


class BuildKernels(build_ext):
    """The libraries are loaded with ctypes, so their only source is a list of includes."""

    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or min(os.cpu_count() or 1, 8)

    def build_extension(self, extension: Extension) -> None:
        subpackage = extension.name.split(".")[1]
        text = "".join(f'#include "{h.as_posix()}"\n' for h in HEADERS if h.parts[0] == subpackage)
        source = Path(self.build_temp, extension.name.replace(".", "_") + ".cpp")
        source.parent.mkdir(parents=True, exist_ok=True)
        if not source.exists() or source.read_text() != text:
            source.write_text(text)
        extension.sources = [str(source)]
        super().build_extension(extension)
        extension.sources = []


setup(
    cmdclass={"build_ext": BuildKernels},
    ext_modules=[
        Extension(
            f"hpcparticles.{subpackage}._kernels_{level}",
            sources=[],
            depends=[str(PACKAGE / header) for header in HEADERS],
            include_dirs=[str(PACKAGE)],
            extra_compile_args=FLAGS + flags + EXTRA_FLAGS,
            extra_link_args=EXTRA_FLAGS,
            language="c++",
        )
        for subpackage in sorted({header.parts[0] for header in HEADERS})
        for level, flags in LEVELS.items()
    ],
)
