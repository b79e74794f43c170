# An IGWN-style HTCondor pool with a shared file system. It rejects jobs with no accounting group or disk request.
# HTCondor accepts a misspelt directive in silence, so read the --dry-run once.
jobqueue:
  htcondor:
    cores: 1
    memory: 2.5 GB
    disk: 1 GB
    job-extra-directives:
      accounting_group: YOUR.ACCOUNTING.TAG  # your group's tag for this search
      # accounting_group_user: YOUR.USERNAME  # needed from a shared account
      # Stay on the local pool: other sites lack your Python. For those, see no-shared-files.yaml.
      MY.flock_local: true
      MY.DESIRED_Sites: '"none"'
      should_transfer_files: "NO"
    # Streaming the logs burdens the access point.
    job-directives-skip: [Stream_Output, Stream_Error]
