# Sourced from the checkout's root, with the extras to install: makes .venv, installs the package, and activates it.
[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
source .venv/bin/activate
python -m pip install --quiet --disable-pip-version-check --editable ".[$1]"
