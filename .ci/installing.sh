# Sourced by the checks that install bwdask as users do, into a scratch folder outside the checkout.
checkout=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
python=$checkout/.venv/bin/python
"$python" -m uv --version > /dev/null 2>&1 || "$python" -m pip install --quiet uv
cd "$scratch"
uv() { "$python" -m uv --quiet "$@"; }
# uv compiles no bytecode, so without this every process would compile all that it imports.
unset PYTHONDONTWRITEBYTECODE

search_from() {
    sed 's/"30 d"/"3 d"/; s/^h0 = .*/h0 = 1e-24/' "$checkout/workflows/demo.toml" > "$1/search.toml"
    "$1/bin/bwdask" run "$1/search.toml" --store "$1/out.zarr" --workers 1
    "$1/bin/bwdask" top "$1/out.zarr" -n 1 | grep -q ' 100\.023'
    "$1/bin/bwdask" report "$1/out.zarr"
}
