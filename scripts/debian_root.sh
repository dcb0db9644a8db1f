# shellcheck shell=bash
# Debian 13 in a folder, for the checks that need a second stack. Source this file as root.
# The folders take about 3 GB and are kept, so that a second check starts at once.
roots=${DEBIAN_ROOTS:-/var/tmp/dolfinx-riesz-debian}
project=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

fail() { echo "$(basename "$0"): $*" >&2; exit 1; }
need() { command -v "$1" >/dev/null || fail "$1 is missing. Install it: 'apt-get install $1'."; }
[ "$(id -u)" = 0 ] || fail "this check makes a chroot, so run it as root."

# The bare distribution, in $roots/base.
make_base() {
  [ ! -e "$roots/base.ready" ] || return 0
  need debootstrap
  rm -rf "$roots/base"
  mkdir -p "$roots"
  debootstrap --variant=minbase trixie "$roots/base" ${DEBIAN_MIRROR:+"$DEBIAN_MIRROR"} >/dev/null
  printf '#!/bin/sh\nexit 101\n' | install /dev/stdin "$roots/base/usr/sbin/policy-rc.d" # no daemons
  # Trust what the host trusts, which matters behind a proxy.
  install -D -m 644 /etc/ssl/certs/ca-certificates.crt \
    "$roots/base/usr/local/share/ca-certificates/host.crt"
  touch "$roots/base.ready"
}

# Run a command in $roots/stack. Its mounts and processes end with it.
inside() {
  # shellcheck disable=SC2016
  unshare --mount --pid --fork --kill-child sh -ec '
    root=$1; shift
    mount --bind "$root" "$root"
    mount -t proc proc "$root/proc"
    mount --rbind /sys "$root/sys"
    mount --rbind /dev "$root/dev"
    mount -t tmpfs tmpfs "$root/dev/shm"
    mount -t tmpfs tmpfs "$root/run"
    cp /etc/hosts /etc/resolv.conf "$root/etc"
    # Unlike a chroot, a new root lets its processes make user namespaces.
    cd "$root"; pivot_root . mnt; umount -l /mnt; cd /project
    "$@"' sh "$roots/stack" env -i HOME=/root LANG=C.UTF-8 \
    PATH=/opt/venv/bin:/usr/sbin:/usr/bin PIP_CERT=/etc/ssl/certs/ca-certificates.crt \
    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 \
    OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
    NO_COLOR=1 OMPI_MCA_btl=self,sm PROJ_DATA=/usr/share/proj \
    PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe "$@" </dev/null
}

# The distribution's DOLFINx and Slurm in $roots/stack, with today's files in its /project.
make_stack() {
  make_base
  [ -d "$roots/stack" ] || cp -a "$roots/base" "$roots/stack"
  need rsync
  rsync -a --delete --exclude-from="$project/.gitignore" --exclude=.git \
    "$project/" "$roots/stack/project"
  local wanted
  wanted=$(cat "$project"/{pyproject.toml,docker/debian.sh,scripts/debian_root.sh} | sha256sum)
  [ "$(cat "$roots/stack.ready" 2>/dev/null)" != "$wanted" ] || return 0
  inside sh docker/debian.sh python3-venv python3-dolfinx-mpc slurm-wlm munge iproute2 >/dev/null
  inside python3 -m venv --system-site-packages /opt/venv
  inside pip install --quiet --editable '.[fenicsx,test]'
  echo "$wanted" >"$roots/stack.ready"
}
