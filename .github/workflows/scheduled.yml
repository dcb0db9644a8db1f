# The checks that take too long for every push.
name: Scheduled

on:
  schedule:
    - cron: "17 3 * * 1"
  workflow_dispatch:

permissions:
  contents: read

env:
  # Some runners have an RDMA device that UCX finds and cannot open, which aborts MPI_Init.
  UCX_TLS: self,sm,tcp

jobs:
  tests:
    name: ${{ matrix.target }}
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    strategy:
      fail-fast: false
      matrix:
        target: [check-slow, check-sweep]
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: "3.12"
          cache: pip
          cache-dependency-path: requirements.lock
      - run: bash .ci/run ${{ matrix.target }}

  image:
    name: check-image
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v7
      - name: Install the tools that build Debian and the image
        run: |
          sudo apt-get update -qq
          sudo apt-get install -qq -y buildah debian-archive-keyring debootstrap
      # Each layer of the image is a whole copy, and /mnt has the most room.
      - run: sudo make check-image DEBIAN_ROOTS=/mnt/dolfinx-riesz-debian
