"""Compiles each subpackage's kernel headers into one shared library for each vector level."""

import hashlib
import os
import platform
import re
import shlex
import shutil
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

PACKAGE = Path("hpcparticles")
CACHE = Path("build", "kernels")
HEADERS = sorted(header.relative_to(PACKAGE) for header in PACKAGE.rglob("*.h"))
# Contraction is off so that ties fall the same way at every vector level and on the GPU.
FLAGS = ["-std=c++17", "-O3", "-g0", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math"]
FLAGS += ["-fno-exceptions", "-fno-rtti", "-fvisibility=hidden", "-Wno-psabi"]
FLAGS += ["-Wno-uninitialized"]  # GCC 12 warns about its own AVX-512 intrinsics
EXTRA_FLAGS = shlex.split(os.environ.get("HPCPARTICLES_CXXFLAGS", ""))
LEVELS: dict[str, list[str]] = {"baseline": []}
TARGET = os.environ.get("_PYTHON_HOST_PLATFORM") or platform.machine()  # the variable is set for a cross build
if TARGET.lower().endswith(("x86_64", "amd64")):
    LEVELS["avx2"] = ["-mavx2", "-mfma", "-mbmi2", "-mpopcnt"]
    LEVELS["avx512"] = [*LEVELS["avx2"], "-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw"]
HIGHEST_LEVEL = os.environ.get("HPCPARTICLES_VECTOR_LEVEL")
while HIGHEST_LEVEL in list(LEVELS)[:-1]:
    LEVELS.popitem()


def subpackage_of(header: Path) -> str:
    """Each job, and each shared layer, has one library."""
    return ".".join(header.parts[:2]) if header.parts[0] == "jobs" else header.parts[0]


def included_texts(source: str, found: dict[str, str]) -> dict[str, str]:
    """The text of every header that a source includes, directly or not."""
    for name in re.findall(r'^#include "(.+)"$', source, re.MULTILINE):
        if name not in found:
            found[name] = (PACKAGE / name).read_text(encoding="utf-8")
            included_texts(found[name], found)
    return found


class BuildKernels(build_ext):
    """The libraries are loaded with ctypes, so their only source is a list of includes.

    pip builds in a fresh folder each time, so the libraries are cached in the checkout, by all that goes into them.
    """

    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or min(os.cpu_count() or 1, 8)
        self.force = True  # the cache decides, since times of files say nothing about flags

    def get_ext_filename(self, name: str) -> str:
        return os.path.join(*name.split(".")) + ".so"

    def build_extension(self, extension: Extension) -> None:
        subpackage = ".".join(extension.name.split(".")[1:-1])
        text = "".join(f'#include "{header.as_posix()}"\n' for header in HEADERS if subpackage_of(header) == subpackage)
        compiler = [getattr(self.compiler, name, None) for name in ("compiler_so", "compiler_cxx")]
        inputs = included_texts(text, {}), extension.extra_compile_args, compiler, platform.platform()
        cached = CACHE / f"{extension.name}-{hashlib.sha256(repr(inputs).encode()).hexdigest()[:16]}"
        library = Path(self.get_ext_fullpath(extension.name))
        if cached.exists():
            library.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(cached, library)
            return
        source = Path(self.build_temp, extension.name.replace(".", "_") + ".cpp")
        source.parent.mkdir(parents=True, exist_ok=True)
        source.write_text(text)
        extension.sources = [str(source)]
        super().build_extension(extension)
        extension.sources = []
        CACHE.mkdir(parents=True, exist_ok=True)
        for stale in CACHE.glob(f"{extension.name}-*"):
            stale.unlink()
        Path(shutil.copy2(library, f"{cached}.partial")).replace(cached)


setup(
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp310"}},  # the libraries use nothing of Python's
    ext_modules=[
        Extension(
            f"hpcparticles.{subpackage}._kernels_{level}",
            sources=[],
            include_dirs=[str(PACKAGE)],
            extra_compile_args=FLAGS + flags + EXTRA_FLAGS,
            extra_link_args=EXTRA_FLAGS,
            language="c++",
        )
        for subpackage in sorted(set(map(subpackage_of, HEADERS)))
        for level, flags in LEVELS.items()
    ],
)
