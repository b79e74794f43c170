#!/usr/bin/env bash
# Packs a Python with this checkout of bwdask, for nodes that have neither: see `environment` in no-shared-files.yaml.
#
#     bash cluster_configs/pack.sh bwdask-env.tar.gz [PYTHON]
#
# Every package gets the version that PYTHON has, which is the one that will run the driver (default: python3).
# Needs micromamba, mamba or conda, since conda-forge's Python brings its own libraries and runs from any folder.
set -euo pipefail
archive=$(realpath -m "${1:?Give the name of the archive to make, such as bwdask-env.tar.gz}")
driver=${2:-python3}
checkout=$(realpath "$(dirname "$0")/..")
conda=$(type -P micromamba mamba conda | head -n 1) || true
[[ $conda ]] || { echo "One of micromamba, mamba and conda is wanted on PATH." >&2; exit 2; }
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"$driver" -I - > "$scratch/versions.txt" <<'PYTHON'
import sys
from importlib.metadata import distributions

versions = {one.name: one.version for one in reversed(list(distributions()))}
if not versions.pop("bwdask", None):
    sys.exit(f"{sys.executable} does not have bwdask. Give the driver's Python as the second argument.")
print(*(f"{name}=={version}" for name, version in versions.items()), sep="\n")
PYTHON
release=$("$driver" -c 'import sys; print(*sys.version_info[:2], sep=".")')
"$conda" create --quiet --yes --prefix "$scratch/env" --override-channels --channel conda-forge "python=$release" pip
"$scratch/env/bin/python" -I -m pip install --quiet --constraint "$scratch/versions.txt" "$checkout"
tar -c -C "$scratch/env" . | gzip -1 > "$scratch/archive"
mv "$scratch/archive" "$archive"
echo "Made $archive: $(du -h "$archive" | cut -f 1), and $(du -sh "$scratch/env" | cut -f 1) when unpacked."
