#!/usr/bin/env bash
# Runs a command beside a one-node SLURM that listens on loopback only. Needs root, on Debian.
set -euo pipefail
host=$(hostname -s)
if [[ $(getent ahostsv4 "$host" | awk 'NR == 1 {print $1}') != 127.* ]]; then
    echo "SLURM binds to the address of $host, which is not on loopback." >&2
    exit 1
fi
state=$(mktemp -d)
chmod 755 "$state"
mkdir "$state"/{saved,spool}
export SLURM_CONF=$state/slurm.conf BWDASK_TEST_SLURM=1
cat > "$SLURM_CONF" <<CONF
ClusterName=bwdask
SlurmUser=root
SlurmctldHost=$host(127.0.0.1)
SlurmctldPort=16917
SlurmdPort=16918
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state/saved
SlurmdSpoolDir=$state/spool
SlurmctldPidFile=$state/controller.pid
SlurmdPidFile=$state/node.pid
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
CONF

daemons=()
stop() {
    # Newest first: the SLURM daemons need munge in order to shut down.
    for ((i = ${#daemons[@]} - 1; i >= 0; i--)); do
        kill "${daemons[i]}" && wait "${daemons[i]}" || true
    done
    rm -rf "$state"
}
trap stop EXIT
launch() {
    "$@" >> "$state/daemons.log" 2>&1 &
    daemons+=($!)
}
mungekey --create --keyfile "$state/munge.key"
launch munged --foreground --force --key-file "$state/munge.key" --socket "$state/munge.socket" \
    --pid-file "$state/munge.pid" --seed-file "$state/munge.seed"
sleep 1
launch slurmctld -D -c
launch slurmd -D -N node
if ! timeout 60 bash -c 'until [[ $(sinfo -h -o %T 2> /dev/null) == idle ]]; do sleep 0.5; done'; then
    cat "$state/daemons.log" >&2
    exit 1
fi
"$@"
