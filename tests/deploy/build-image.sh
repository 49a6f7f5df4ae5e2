#!/bin/sh
# Builds deploy/Dockerfile as it stands, into target/deploy/images. It needs root, and no daemon.
# The two bases are stand-ins made from Debian's packages and this machine's Rust, unless BASES=pull.
set -eu

home=$PWD/target/deploy
export BUILDAH_ISOLATION=chroot
buildah() { command buildah --root "$home/images" --runroot "$home/run" --storage-driver vfs "$@"; }
[ "$(id -u)" = 0 ] || { echo "Building the image needs root." >&2; exit 1; }
if [ ! -x /usr/bin/buildah ] || [ ! -x /usr/sbin/debootstrap ]; then
    echo "Installing with apt: buildah debootstrap"
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq buildah debootstrap
fi
mkdir -p "$home"

stand_ins() {
    builder=$(awk '$1 == "FROM" { print $2; exit }' deploy/Dockerfile)
    runtime=$(awk '$1 == "FROM" { name = $2 } END { print name }' deploy/Dockerfile)
    suite=${builder##*-}
    version=${builder#rust:}
    version=${version%-*}
    [ "$runtime" = "debian:$suite-slim" ] || { echo "There is no stand-in for $runtime." >&2; exit 1; }
    rustc --version | grep -q "^rustc $version" || { echo "A stand-in for $builder needs Rust $version." >&2; exit 1; }
    if buildah inspect --type image "localhost/$builder" >/dev/null 2>&1; then return; fi

    # The mirror that this machine already uses. The $(…) is apt's own.
    # shellcheck disable=SC2016
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | head -n 1)
    [ -n "$mirror" ] || { echo "This needs Debian, with its package lists fetched (apt-get update)." >&2; exit 1; }
    base=$(buildah from scratch)
    root=$(buildah mount "$base")
    debootstrap --variant=minbase "$suite" "$root" "$mirror" > "$home/debootstrap.log"
    rm -f "$root"/var/cache/apt/archives/*.deb
    buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$base"
    buildah commit --quiet "$base" "localhost/$runtime"

    buildah run "$base" apt-get install -y -qq --no-install-recommends gcc g++ libc6-dev make >> "$home/debootstrap.log"
    sysroot=$(rustc --print sysroot)
    cp -R "$sysroot/bin" "$sysroot/lib" "$root/usr/local/"
    mkdir -p "$root/etc/ssl/certs"
    cp /etc/ssl/certs/ca-certificates.crt "$root/etc/ssl/certs/"
    buildah commit --quiet --rm "$base" "localhost/$builder"
}

if [ "${BASES:-}" = pull ]; then
    pull=--pull-always
else
    stand_ins
    pull=--pull-never
fi
buildah build "$pull" --file deploy/Dockerfile --tag localhost/tallyhook .
buildah rmi --prune >/dev/null
