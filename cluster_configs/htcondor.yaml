# bwdask run search.toml --store out.zarr --cluster cluster_configs/htcondor.yaml --workers 100
# Add --dry-run to see the submit file. Any key of dask-jobqueue's htcondor section is allowed.
# The execute nodes must see this Python at the same path as you do. If they cannot, use no-shared-files.yaml.
jobqueue:
  htcondor:
    cores: 1  # a job searches this many tiles at once
    memory: 2.5 GB  # for the whole job: allow 2.5 GB a core
    disk: 1 GB
    # walltime: 24 h  # if the pool limits run time, a worker leaves before this; its job is replaced
    # log-directory: /path/to/logs  # default: beside the store. Holds the TLS key too
    # job-script-prologue: ["source /path/to/setup.sh"]  # run by bash. Jobs do not inherit your environment
