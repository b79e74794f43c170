# This machine: the same as giving no --cluster at all.
jobqueue:
  local:
    cores: 2  # workers, each with up to 2 GB; --workers overrides it
