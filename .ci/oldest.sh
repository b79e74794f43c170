#!/usr/bin/env bash
# Installs bwdask from a git URL, with the oldest dependencies that pyproject.toml allows, and runs a search.
# Then tests the checkout with those. Arguments go to pytest; without any, it runs the tests that lean on Dask,
# dask-jobqueue and Zarr, beside a private SLURM.
set -euo pipefail
source .ci/installing.sh

uv venv --python "$python" oldest
"$python" -c 'import sys, tomllib; print(*tomllib.load(sys.stdin.buffer)["project"]["dependencies"], sep="\n")' \
    < "$checkout/pyproject.toml" | sed 's/>=/==/' > oldest.txt
uv pip install --python oldest --requirement oldest.txt "bwdask @ git+file://$checkout"
search_from oldest

uv pip install --python oldest --requirement oldest.txt --editable "$checkout[dev]"
cd "$checkout"
pytest=("$scratch/oldest/bin/python" -m pytest -p no:cacheprovider)
if (($#)); then
    "${pytest[@]}" "$@"
else
    bash .ci/slurm.sh "${pytest[@]}" -k 'not htcondor and not stopped_command' tests/cluster tests/monitor \
        tests/pipeline/test_{faults,python}.py tests/store/test_{store,zarr}.py \
        tests/cli/test_commands.py::test_bad_input_exits_with_2
fi
