#!/usr/bin/env bash
# Runs a command beside two SLURM clusters, `here` and `other`, in a network of their own. Each has this machine for a
# node, and `here` has those of nodes.sh too. `--clusters` needs the accounting daemon, and that a database.
# Needs root, on Debian.
set -euo pipefail
if [[ ${1:-} != --network-is-private ]]; then
    exec unshare --net --mount bash "$0" --network-is-private "$@"
fi
shift
source .ci/nodes.sh
ip link set lo up
# Without a second address, getaddrinfo would take the machine to have no IPv4.
ip address add 127.0.0.2/8 dev lo
host=$(hostname -s)
if [[ $(getent ahostsv4 "$host" | awk 'NR == 1 {print $1}') != 127.* ]]; then
    echo "SLURM binds to the address of $host, which is not on loopback." >&2
    exit 1
fi
state=$(mktemp -d)
chmod 755 "$state"
mkdir "$state/submit"

# Takes a cluster's name and the first of its two ports.
configure() {
    mkdir -p "$state/$1"/saved
    cat > "$state/$1/slurm.conf" <<CONF
ClusterName=$1
SlurmUser=root
SlurmctldHost=$host($submit_address)
SlurmctldPort=$2
SlurmdPort=$(($2 + 1))
AuthInfo=socket=$state/munge.socket
AccountingStorageType=accounting_storage/slurmdbd
AccountingStorageHost=127.0.0.1
AccountingStoragePass=$state/munge.socket
StateSaveLocation=$state/$1/saved
SlurmdSpoolDir=$state/$1/spool-%n
SlurmctldPidFile=$state/$1/controller.pid
SlurmdPidFile=$state/$1/%n.pid
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
KillWait=3
ReturnToService=2
NodeName=node NodeHostname=$host NodeAddr=127.0.0.1 CPUs=4 RealMemory=12000
PartitionName=test Nodes=node Default=YES State=UP
PartitionName=short Nodes=node MaxTime=60 State=UP
PartitionName=closed Nodes=node State=DOWN
PartitionName=pairs Nodes=node MinNodes=2 State=UP
CONF
}
configure here 16917
configure other 16927
cat >> "$state/here/slurm.conf" <<CONF
NodeName=node[1-2] NodeAddr=10.77.0.[11-12] CPUs=1 RealMemory=4000
PartitionName=apart Nodes=node[1-2] State=UP
CONF
install -m 600 /dev/stdin "$state/here/slurmdbd.conf" <<CONF
DbdHost=localhost
SlurmUser=root
AuthInfo=socket=$state/munge.socket
PidFile=$state/accounting.pid
StorageType=accounting_storage/mysql
StorageHost=127.0.0.1
StorageUser=root
CONF
export SLURM_CONF=$state/here/slurm.conf BWDASK_TEST_SLURM=1 BWDASK_TEST_CABLES=$state/cables

daemons=()
stop() {
    # Newest first: each daemon needs the earlier ones in order to shut down.
    for ((i = ${#daemons[@]} - 1; i >= 0; i--)); do
        kill "${daemons[i]}" && wait "${daemons[i]}" || true
    done
    kill "${holders[@]}"
    rm -rf "$state"
}
trap stop EXIT
launch() {
    "$@" >> "$state/daemons.log" 2>&1 &
    daemons+=($!)
}
await() {
    if ! timeout 90 bash -c "until $1; do sleep 0.3; done" 2> /dev/null; then
        cat "$state/daemons.log" >&2
        exit 1
    fi
}
make_nodes "$state" "$state/submit" 16918
mungekey --create --keyfile "$state/munge.key"
launch munged --foreground --force --key-file "$state/munge.key" --socket "$state/munge.socket" \
    --pid-file "$state/munge.pid" --seed-file "$state/munge.seed"
mkdir "$state/database"
launch mariadbd --no-defaults --user=root --datadir="$state/database" --socket="$state/database.socket" \
    --bind-address=127.0.0.1 --skip-grant-tables --innodb-use-native-aio=0 --innodb-flush-log-at-trx-commit=0
await "[[ -S $state/munge.socket && -S $state/database.socket ]]"
launch slurmdbd -D
await 'sacctmgr list clusters > /dev/null'
for cluster in here other; do
    launch env SLURM_CONF="$state/$cluster/slurm.conf" slurmctld -D -c
    launch env SLURM_CONF="$state/$cluster/slurm.conf" slurmd -D -N node
done
for number in 1 2; do
    launch nsenter --target "${holders[number]}" --net --mount --uts slurmd -D -N "node$number"
done
await '[[ $(sinfo --clusters here,other -h -N -p test,apart -o %T | grep -cx idle) == 4 ]]'
TMPDIR=$state/submit "$@"
