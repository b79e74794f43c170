#!/usr/bin/env bash
# Installs bwdask from a git URL, with the oldest dependencies that pyproject.toml allows, and runs a search.
# Then tests the checkout with those. Arguments go to pytest; without any, it runs the tests that lean hardest
# on Dask, dask-jobqueue, Zarr and xarray.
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
    "${pytest[@]}" -k 'not more_than_five' tests/cluster/test_{access,config,insides,pages,pool}.py \
        tests/store/test_zarr.py \
        tests/store/test_store.py::test_a_store_opens_as_a_tree_at_every_stage_and_its_groups_save_as_netcdf \
        tests/store/test_damage.py::test_{plain_xarray_checks_chunks_too,a_repair_that_is_cut_short_can_be_repeated} \
        tests/cli/test_commands.py::test_bad_input_exits_with_2
fi
