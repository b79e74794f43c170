#!/usr/bin/env bash
# Installs bwdask from a wheel, with the newest dependencies, and runs a search from that installation.
# Give Python interpreters as arguments to try it on each of them.
set -euo pipefail
source .ci/installing.sh

uv build --wheel --python "$python" --out-dir dist "$checkout"
count=0
for interpreter in "${@:-$python}"; do
    place=wheel-$((++count))
    uv venv --python "$interpreter" "$place"
    uv pip install --python "$place" dist/*.whl
    search_from "$place"
done
