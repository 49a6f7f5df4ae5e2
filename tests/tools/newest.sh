#!/bin/sh
# Unpacks the newest RabbitMQ, Redis and Valkey from Debian's later suites into target/newest/, and installs nothing.
# It leaves two folders of programs: bin/redis and bin/valkey, each with RabbitMQ.
set -eu

home=$PWD/target/newest
root=$home/root
[ ! -d "$home/bin" ] || exit 0

# The mirror that this machine already uses. The $(…) is apt's own.
# shellcheck disable=SC2016
mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | head -n 1)
[ -n "$mirror" ] || { echo "This needs Debian, with its package lists fetched (apt-get update)." >&2; exit 1; }
rm -rf "$home"
mkdir -p "$home/lists/partial" "$home/cache/archives/partial" "$home/empty" "$root"
: > "$home/status"
echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror sid main" > "$home/sources.list"
private_apt() {
    apt-get -qq -o Dir::Etc::SourceList="$home/sources.list" -o Dir::Etc::SourceParts="$home/empty" \
        -o Dir::State::Lists="$home/lists" -o Dir::State::Status="$home/status" -o Dir::Cache="$home/cache" \
        -o Debug::NoLocking=1 -o APT::Sandbox::User="$(id -un)" "$@"
}
private_apt update
private_apt install --download-only --no-install-recommends -y rabbitmq-server redis-tools valkey-tools
for package in "$home"/cache/archives/*.deb; do dpkg-deb -x "$package" "$root"; done

# They need a newer C library than this machine has, so they are pointed at the one beside them.
loader=$(find "$root/usr/lib" -name 'ld-linux*.so*' -type f | head -n 1)
libraries=$(dirname "$loader")
find "$root/usr/lib/erlang" "$root"/usr/bin/redis-* "$root"/usr/bin/valkey-* -type f \( -perm -u+x -o -name '*.so' \) |
    while read -r file; do
        patchelf --force-rpath --set-rpath "$libraries" "$file" 2>/dev/null || continue
        patchelf --set-interpreter "$loader" "$file" 2>/dev/null || true
    done
erlang=$root/usr/lib/erlang
sed -i "s|/usr/lib/erlang|$erlang|" "$(readlink -f "$erlang/bin/erl")" "$erlang"/erts-*/bin/erl

for kind in redis valkey; do
    bin=$home/bin.new/$kind
    mkdir -p "$bin"
    # One program serves under several names.
    ln -s "$root/usr/bin/$kind-check-rdb" "$bin/redis-server"
    ln -s "$erlang"/erts-*/bin/epmd "$bin/epmd"
    for name in rabbitmq-server rabbitmqctl; do
        program=$(echo "$root"/usr/lib/rabbitmq/lib/*/sbin/$name)
        printf '#!/bin/sh\nPATH="%s:%s" exec "%s" "$@"\n' "$erlang/bin" "\$PATH" "$program" > "$bin/$name"
        chmod +x "$bin/$name"
    done
    "$bin/redis-server" --version
done
basename "$root"/usr/lib/rabbitmq/lib/*
mv "$home/bin.new" "$home/bin"
