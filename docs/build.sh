#!/usr/bin/env bash
# build.sh [FOLDER]: builds the manual as a site, by default in build/site. It needs the extra "docs".
set -euo pipefail
site=$(realpath -m "${1:-$(dirname "$0")/../build/site}")
cd "$(dirname "$0")/.."
rm -rf docs/api # Sphinx writes a page there for each public name
"${PYTHON:-python}" -m sphinx --quiet --fail-on-warning --conf-dir docs . "$site"
echo "$site/index.html"
