# Sourced by the schedulers' scripts, in a network and mounts of their own: two execute nodes beside the submit node.
# Each has its own network, host name and mounts. It cannot see $submit, where the tests keep SFTs, stores and logs.
# Like a node behind NAT, it can call out, and cannot be called except on its scheduler's port.
submit_address=10.77.0.1
holders=()

# Takes a folder for the state, $submit as seen from here, and the scheduler's port. Any more are hidden from nodes too.
make_nodes() {
    local state=$1 hidden=("$2" "${@:4}") port=$3 number folder
    ip link set lo up
    ip link add name switch type bridge
    ip address add $submit_address/24 dev switch
    ip link set switch up
    for number in 1 2; do
        unshare --net --mount --uts sleep infinity &
        holders[number]=$!
        until [[ $(< "/proc/$!/comm") == sleep ]]; do sleep 0.05; done
        ip link add name "node$number" type veth peer name eth0 netns $!
        ip link set "node$number" master switch up
        on_node "$number" bash -ec "
            hostname node$number
            ip link set lo up
            ip address add 10.77.0.1$number/24 dev eth0
            ip link set eth0 up
            nft 'add table ip wall; add chain ip wall input { type filter hook input priority 0; }'
            nft 'add rule ip wall input iif eth0 tcp flags & (syn|ack) == syn tcp dport != $port drop'"
        for folder in "${hidden[@]}"; do
            on_node "$number" mount -t tmpfs -o mode=1777 hidden "$folder"
        done
    done
    # A test writes "node1 down" or "node1 up" here, as it may not be root.
    mkfifo -m 666 "$state/cables"
    while read -r node position; do ip link set "$node" "$position"; done <> "$state/cables" &
    holders[3]=$!
}

on_node() {
    nsenter --target "${holders[$1]}" --net --mount --uts "${@:2}"
}
