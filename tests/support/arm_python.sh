#!/usr/bin/env bash
# Unpacks Debian's Python for arm64 into the folder $1, and writes $1/python, which runs it under qemu-user.
set -euo pipefail
root=$1
mkdir -p "$root"/apt/{lists,archives}/partial
touch "$root/apt/status"
apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o APT::Sandbox::User=root
    -o Dir::State="$root/apt" -o Dir::State::status="$root/apt/status" -o Dir::Cache="$root/apt")
"${apt[@]}" update
"${apt[@]}" install -y --download-only --no-install-recommends python3 libstdc++6 >/dev/null
for package in "$root"/apt/archives/*.deb; do dpkg -x "$package" "$root"; done
printf '#!/bin/sh\nPYTHONHOME="%s/usr" exec qemu-aarch64 -cpu neoverse-n1 -L "%s" "%s/usr/bin/python3" "$@"\n' \
    "$root" "$root" "$root" >"$root/python"
chmod +x "$root/python"
