# bwdask run search.toml --store out.zarr --cluster cluster_configs/slurm.yaml --workers 100
# Add --dry-run to see the job script. Any key of dask-jobqueue's slurm section is allowed.
jobqueue:
  slurm:
    cores: 1  # a job searches this many tiles at once
    memory: 2.5 GB  # for the whole job: allow 2.5 GB a core
    walltime: "12:00:00"  # a worker finishes its tile and leaves before this; its job is replaced
    # queue: compute  # the partition
    # account: my-project
    # interface: ib0  # the network by which compute nodes reach this machine, if not the default
    # job-script-prologue: ["module load python"]
    # job-extra-directives: ["--qos=normal"]
    # log-directory: /shared/path/logs  # default: beside the store. Holds the TLS key too
    # scheduler-options: {port: 8786}  # the one port that a firewall must let in
    # environment: /path/on/nodes/bwdask-env.tar.gz  # from pack.sh, if the nodes cannot see this Python
