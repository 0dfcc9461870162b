# Sourced from the checkout's root, with the extras to install: makes .venv, installs the package, and activates it.
[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
source .venv/bin/activate

# pip is slow to find that nothing has changed, so a checksum of all that it would look at is kept.
wanted="$1 ${HPCPARTICLES_VECTOR_LEVEL:-} ${HPCPARTICLES_CXXFLAGS:-} ${CXX:-}"
wanted+=" $(find setup.py setup.cfg hpcparticles -name '*.h' -o -name 'setup.*' | sort | xargs cat | cksum)"
if [ "$(cat .venv/installed 2>/dev/null)" != "$wanted" ] || ! compgen -G 'hpcparticles/backend/_kernels_*' >/dev/null; then
    python -m pip install --quiet --disable-pip-version-check --editable ".[$1]"
    echo "$wanted" >.venv/installed
fi
# As for any other install. Where Python is told to write no bytecode, each command would compile the package anew.
python -m compileall -q hpcparticles
