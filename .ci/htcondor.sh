#!/usr/bin/env bash
# Runs a command from the checkout beside HTCondor, in a network of its own. It has this machine for a node, and those
# of nodes.sh, which also lack Python if BWDASK_TEST_PACKED names a packed environment. Needs root, on Debian.
# Debian 12 has no HTCondor, so both run as an ordinary user inside a Debian 13 tree, which is kept for next time.
# With no command, it only makes the tree.
set -euo pipefail
tree=${BWDASK_CONDOR_TREE:-/var/cache/bwdask-htcondor}

if [[ ! -e $tree/.ready ]]; then
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' 'Identifier: Packages' | sort -u | sed -n 1p)
    rm -rf --one-file-system "$tree"
    debootstrap --variant=minbase trixie "$tree" "$mirror" > /dev/null
    # The stock configuration tunes the kernel and binds every interface, so the package must not start it.
    printf '#!/bin/sh\nexit 101\n' | install -m 755 /dev/stdin "$tree/usr/sbin/policy-rc.d"
    chroot "$tree" apt-get update -qq
    DEBIAN_FRONTEND=noninteractive chroot "$tree" apt-get install -qq --no-install-recommends condor > /dev/null
    chroot "$tree" useradd --create-home pool
    chmod 755 "$tree/root"
    touch "$tree/.ready"
fi
(($#)) || exit 0

if [[ $1 != --mounts-are-private ]]; then
    exec unshare --net --mount bash "$0" --mounts-are-private "$@"
fi
shift
source .ci/nodes.sh
printf '127.0.0.1 localhost\n%s submit %s\n10.77.0.11 node1\n10.77.0.12 node2\n' $submit_address "$(hostname)" \
    > "$tree/etc/hosts"
interpreter=$(.venv/bin/python -c 'import sys; print(sys.base_prefix)')
if [[ $interpreter == /usr ]]; then
    echo "The tree needs a Python of its own folder, such as pyenv's, not the system's: set PYTHON." >&2
    exit 1
fi
for folder in "$interpreter" "$PWD" "$(realpath .venv)"; do
    mkdir -p "$tree$folder"
    mount --bind -o ro "$folder" "$tree$folder"
done
mount --rbind /dev "$tree/dev"
mount --rbind /proc "$tree/proc"

pool=/home/pool/condor
rm -rf --one-file-system "$tree$pool"
mkdir -p "$tree$pool"/{submit,node1,node2}/{log,spool,execute,lock,run,other} "$tree$pool/files"
cp .ci/htcondor.conf "$tree$pool/config"
# Kernels that were compiled outside need not be compiled again.
rm -rf --one-file-system "$tree/home/pool/.cache"
mkdir "$tree/home/pool/.cache"
cp -a ~/.cache/bwdask "$tree/home/pool/.cache" 2> /dev/null || true
chroot "$tree" chown -R pool: "$pool" /home/pool/.cache

hidden=()
if [[ ${BWDASK_TEST_PACKED:-} ]]; then
    cp "$BWDASK_TEST_PACKED" "$tree$pool/files/packed.tar.gz"
    hidden=("$tree$interpreter" "$tree$(realpath .venv)" "$tree$PWD")
fi
masters=()
trap 'kill -QUIT "${masters[@]}" && wait "${masters[@]}" || true; kill "${holders[@]}"' EXIT
make_nodes "$tree$pool" "$tree$pool/files" 19718 "${hidden[@]}"
inside=(chroot --userspec=pool:pool "$tree" env -i -C "$PWD" PATH=/usr/sbin:/usr/bin HOME=/home/pool
    CONDOR_CONFIG=$pool/config)
"${inside[@]}" condor_master -foreground &
masters+=($!)
for number in 1 2; do
    nsenter --target "${holders[number]}" --net --mount --uts "${inside[@]}" "NODE=$number" condor_master -foreground &
    masters+=($!)
done
ready='[[ $(condor_status -af Machine | sort -u | wc -l) == 3 ]] && condor_q -name other@localhost > /dev/null'
"${inside[@]}" timeout 90 bash -c "until $ready; do sleep 1; done" 2> /dev/null
"${inside[@]}" CI="${CI:-}" PYTHONPATH="$PWD" TMPDIR=$pool/files BWDASK_TEST_HTCONDOR=1 \
    BWDASK_TEST_CABLES=$pool/cables BWDASK_TEST_PACKED="${BWDASK_TEST_PACKED:+$pool/files/packed.tar.gz}" "$@"
