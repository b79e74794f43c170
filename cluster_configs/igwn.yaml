# An IGWN HTCondor pool. Its nodes need not mount /home: HTCondor brings each job its Python and the run's TLS key,
# and the driver sends the SFT bins to any worker that cannot see the files.
#
#     bash cluster_configs/pack.sh bwdask-env.tar.gz
#     bwdask run search.toml --store out.zarr --cluster cluster_configs/igwn.yaml --workers 100
#
# The pool rejects jobs with no accounting group or disk request. HTCondor accepts a misspelt directive in silence,
# so read the --dry-run once.
jobqueue:
  htcondor:
    cores: 1
    memory: 2.5 GB
    disk: 6 GB  # the environment takes 2 GB, and up to half of this holds SFT bins
    environment: bwdask-env.tar.gz  # or a URL that the pool can fetch, which spares the access point
    job-extra-directives:
      accounting_group: YOUR.ACCOUNTING.TAG  # your group's tag for this search
      # accounting_group_user: YOUR.USERNAME  # needed from a shared account
      # Stay on the local pool. Other sites must be able to call the access point: see no-shared-files.yaml.
      MY.flock_local: true
      MY.DESIRED_Sites: '"none"'
    # Streaming the logs burdens the access point.
    job-directives-skip: [Stream_Output, Stream_Error]
