#!/usr/bin/env bash
# Builds manylinux wheels for glibc 2.28 into the folder $1, for the architectures that follow; by default both.
# Zig's Clang compiles for that glibc and for either architecture on any Linux, so no container is needed.
set -euo pipefail
output=$(realpath -m "${1:-dist}")
architectures=("${@:2}")
[ $# -gt 1 ] || architectures=(x86_64 aarch64)
cd "$(dirname "$0")/.."

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
"${PYTHON:-python3}" -m venv "$work/tools"
source "$work/tools/bin/activate"
python -m pip install --quiet --disable-pip-version-check auditwheel build patchelf ziglang
zig=$(python -c 'import ziglang; print(ziglang.__path__[0])')/zig
python -m build --sdist --outdir "$work" . >/dev/null

for architecture in "${architectures[@]}"; do
    compiler="$work/c++-$architecture"
    printf '#!/bin/sh\nexec "%s" c++ -target %s-linux-gnu.2.28 "$@"\n' "$zig" "$architecture" >"$compiler"
    chmod +x "$compiler"
    CC=$compiler CXX=$compiler LDSHARED="$compiler -shared -s" LDCXXSHARED="$compiler -shared -s" CFLAGS=-DNDEBUG \
        CXXFLAGS=-DNDEBUG _PYTHON_HOST_PLATFORM="linux-$architecture" \
        python -m pip wheel --quiet --disable-pip-version-check --no-cache-dir --no-deps -w "$work/$architecture" "$work"/*.tar.gz
    auditwheel repair --plat auto --wheel-dir "$output" "$work/$architecture"/*.whl
done
