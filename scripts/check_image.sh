#!/usr/bin/env bash
# Build docker/Dockerfile on plain Debian 13 with buildah, and run the lake demo in it on 2 ranks.
set -euo pipefail
# shellcheck source=scripts/debian_root.sh
. "$(dirname "$0")/debian_root.sh"
need buildah
make_base

work=$(mktemp -d "$roots/image.XXXXXX")
trap 'rm -rf "$work"' EXIT
chmod 755 "$work"
export BUILDAH_ISOLATION=chroot
buildah() { command buildah --storage-driver vfs --root "$work/store" --runroot "$work/run" "$@"; }

base=$(buildah from scratch)
buildah add --quiet "$base" "$roots/base" /
buildah config --env PIP_CERT=/etc/ssl/certs/ca-certificates.crt "$base"
# A base may hold a package that is older than we need, and that pip cannot remove.
buildah run --env DEBIAN_FRONTEND=noninteractive "$base" -- sh -c 'apt-get update -qq &&
  apt-get install -qq -y --no-install-recommends ca-certificates python3-pyogrio' </dev/null >/dev/null
buildah commit --quiet --rm "$base" localhost/debian:13
buildah build --pull-never --build-arg BASE=localhost/debian:13 --tag dolfinx-riesz \
  --file "$project/docker/Dockerfile" "$project" </dev/null
box=$(buildah from --pull-never dolfinx-riesz)
files=$(buildah mount "$box")
mapfile -t default < <(buildah inspect --format \
  '{{range .OCIv1.Config.Cmd}}{{println .}}{{end}}' "$box" | grep .)
kernels() { find "$1" -name '*.nbc'; }

# The image's default command as the user $1, or as its own, with the installation read-only.
run_demo() {
  local data=$work/data_${1%:*} cache=$work/cache_${1%:*}
  install -d -m 1777 "$data" "$cache" "$work/shm"
  buildah run ${1:+--user "$1"} -v "$data:/data" -v "$cache:/var/cache/dolfinx-riesz" \
    -v "$work/shm:/dev/shm" -v "$files/usr:/usr:ro" -v "$files/opt:/opt:ro" \
    --env OMPI_MCA_btl=self,sm "$box" -- "${default[@]}" </dev/null 2>"$data.err" |
    tee "$data.log" || fail "the demo failed: $(cat "$data.err")"
  grep -q "on 2 of 2 rank" "$data.log" || fail "the demo did not run on 2 ranks."
  for name in lake.png spread.png lake.h5; do
    [ "$(stat -c %u "$data/lake_output/$name")" = "$2" ] || fail "user $2 did not write $name."
  done
  if grep -qw avx2 /proc/cpuinfo; then
    [ -n "$(kernels "$files")" ] || fail "the image has no compiled kernels."
    [ -z "$(kernels "$cache")" ] || fail "the demo compiled kernels: $(kernels "$cache")"
    ! grep "Compiling kernels" "$data.err" || fail "the demo compiled kernels, and kept none."
  fi
}

buildah run "$box" -- python3 -c 'import pyogrio, sys
sys.exit(pyogrio.__file__.startswith("/usr/lib/"))' </dev/null ||
  fail "the image uses the base's old pyogrio."
run_demo "" 10001
run_demo 4321:4321 4321
diff "$work"/data_.log "$work"/data_4321.log || fail "the two users' results differ."
echo "check_image: passed"
