#!/usr/bin/env bash
# Installs bwdask as users do, outside the checkout, and runs a search from each installation:
# a wheel with the newest dependencies, and a git URL with the oldest that pyproject.toml allows.
# Give Python interpreters as arguments to try the wheel on each of them.
set -euo pipefail
checkout=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
python=$checkout/.venv/bin/python
"$python" -m pip install --quiet uv
cd "$scratch"
uv() { "$python" -m uv --quiet "$@"; }

search_from() {
    sed 's/"30 d"/"3 d"/; s/^h0 = .*/h0 = 1e-24/' "$checkout/workflows/demo.toml" > "$1/search.toml"
    "$1/bin/bwdask" run "$1/search.toml" --store "$1/out.zarr" --workers 1
    "$1/bin/bwdask" top "$1/out.zarr" -n 1 | grep -q ' 100\.023'
    "$1/bin/bwdask" report "$1/out.zarr"
}

uv build --wheel --python "$python" --out-dir dist "$checkout"
count=0
for interpreter in "${@:-$python}"; do
    place=wheel-$((++count))
    uv venv --python "$interpreter" "$place"
    uv pip install --python "$place" dist/*.whl
    search_from "$place"
done

uv venv --python "$python" git
"$python" -c 'import sys, tomllib; print(*tomllib.load(sys.stdin.buffer)["project"]["dependencies"], sep="\n")' \
    < "$checkout/pyproject.toml" | sed 's/>=/==/' > oldest.txt
uv pip install --python git --requirement oldest.txt "bwdask @ git+file://$checkout"
search_from git
