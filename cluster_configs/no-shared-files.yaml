# An HTCondor pool whose nodes see none of your files, as on the OSG or IGWN's grid sites.
# HTCondor brings each job its Python and the run's TLS key, and the driver sends the SFT bins that its tiles need.
#
#     bash cluster_configs/pack.sh bwdask-env.tar.gz
#     bwdask run search.toml --store out.zarr --cluster cluster_configs/no-shared-files.yaml --workers 100
jobqueue:
  htcondor:
    cores: 1
    memory: 2.5 GB
    disk: 6 GB  # the environment takes 2 GB, and up to half of this holds SFT bins
    environment: bwdask-env.tar.gz  # or a URL that the pool can fetch, which spares the access point
    # walltime: 10 h  # if the pool limits run time, a worker leaves before this; its job is replaced
    scheduler-options:
      port: 8786  # the one port that the firewall must let in. The nodes need none
      # contact-address: submit.example.org:8786  # if the nodes know this machine by another name
    # job-extra-directives: {accounting_group: YOUR.ACCOUNTING.TAG}
    # Streaming the logs burdens the access point.
    job-directives-skip: [Stream_Output, Stream_Error]
