# The checks that take too long for every push.
name: Scheduled

on:
  schedule:
    - cron: "17 3 * * 1"
  workflow_dispatch:

permissions:
  contents: read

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
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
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
      - uses: actions/checkout@v4
      - name: Install the tools that build Debian and the image
        run: |
          sudo apt-get update -qq
          sudo apt-get install -qq -y buildah debian-archive-keyring debootstrap
      # Each layer of the image is a whole copy, and /mnt has the most room.
      - run: sudo make check-image DEBIAN_ROOTS=/mnt/dolfinx-riesz-debian
