#!/usr/bin/env bash
# Runs a command from the checkout beside a one-node HTCondor that listens on loopback only. Needs root, on Debian.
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
    exec unshare --mount bash "$0" --mounts-are-private "$@"
fi
shift
cp /etc/hosts "$tree/etc/hosts"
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
mkdir -p "$tree$pool"/{log,spool,execute,lock,run,other}
cp .ci/htcondor.conf "$tree$pool/config"
# Kernels that were compiled outside need not be compiled again.
rm -rf --one-file-system "$tree/home/pool/.cache"
mkdir "$tree/home/pool/.cache"
cp -a ~/.cache/bwdask "$tree/home/pool/.cache" 2> /dev/null || true
chroot "$tree" chown -R pool: "$pool" /home/pool/.cache
exec chroot --userspec=pool:pool "$tree" env -i -C "$PWD" PATH=/usr/sbin:/usr/bin HOME=/home/pool CI="${CI:-}" \
    BWDASK_TEST_HTCONDOR=1 CONDOR_CONFIG=$pool/config bash -euc '
    condor_master -foreground &
    trap "kill -QUIT $!; wait" EXIT
    ready="condor_status | grep -q Unclaimed && condor_q -name other@localhost > /dev/null"
    timeout 90 bash -c "until $ready; do sleep 1; done" 2> /dev/null
    "$@"' -- "$@"
