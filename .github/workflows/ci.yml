# Calls .ci/run. This file passes actionlint, but has not yet been run on a forge.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  ci:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          # The version, and the comparisons with earlier releases, come from the history.
          fetch-depth: 0
          persist-credentials: false

      # The image is Debian 12, with a Python in /usr/local. The HTCondor tests mount Python's folder into another
      # tree, so they cannot use one whose folder is /usr. The container is privileged because the schedulers' tests
      # make network namespaces and mounts. SLURM needs the host's name on loopback, and --init reaps orphans.
      - name: Run .ci/run as root on Debian
        run: |
          docker run --rm --init --privileged --shm-size 2g --hostname ci \
            --volume "$PWD:/checkout:ro" python:3.11-bookworm bash -ec '
              printf "127.0.0.1 localhost ci\n" > /etc/hosts
              cp -r /checkout /srv/bwdask
              bash /srv/bwdask/.ci/run'
