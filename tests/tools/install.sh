#!/bin/sh
# Installs the named tools that are missing, with apt or Homebrew, after saying so.
set -eu

PATH="$PATH:/usr/lib/rabbitmq/bin:/opt/homebrew/sbin:/usr/local/sbin:/usr/sbin"
for folder in /usr/lib/postgresql/*/bin /opt/homebrew/opt/postgresql*/bin; do PATH="$PATH:$folder"; done
has() { command -v "$1" >/dev/null 2>&1; }

apt_packages=""
brew_packages=""
# need PROGRAM APT-PACKAGES BREW-PACKAGES
need() {
    if ! has "$1"; then
        apt_packages="$apt_packages $2"
        brew_packages="$brew_packages $3"
    fi
}

for tool in "$@"; do
    case "$tool" in
        compiler) need cc build-essential gcc ;;
        rabbitmq) need rabbitmq-server rabbitmq-server rabbitmq && need ps procps "" ;;
        redis) need redis-server redis-server redis ;;
        postgres) need initdb postgresql postgresql@17 ;;
        pgbouncer) need pgbouncer pgbouncer pgbouncer ;;
        luacheck) need luacheck lua-check luacheck ;;
        shellcheck) need shellcheck shellcheck shellcheck ;;
        openssl) need openssl openssl openssl ;;
        patchelf) need patchelf patchelf patchelf ;;
        curl) need curl curl curl ;;
        systemd) need systemd-analyze systemd systemd ;;
        php) need php php-cli php ;;
        node) need npm "nodejs npm" node ;;
        prometheus) need prometheus prometheus prometheus && need promtool prometheus prometheus ;;
        chromium) need chromium "chromium fonts-dejavu-core" chromium ;;
        python) python3 -c 'import ensurepip' 2>/dev/null || need python3-venv python3-venv python ;;
        *) echo "install.sh does not know $tool" >&2; exit 2 ;;
    esac
done
[ -n "$apt_packages" ] || exit 0

# The lists are meant to be split into words.
# shellcheck disable=SC2086
if has apt-get; then
    echo "Installing with apt:$apt_packages"
    as_root=""
    [ "$(id -u)" = 0 ] || as_root=sudo
    $as_root apt-get update -qq
    $as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $apt_packages
elif has brew; then
    echo "Installing with Homebrew:$brew_packages"
    brew install $brew_packages
else
    echo "Neither apt nor Homebrew is here. Install these, then try again:$apt_packages" >&2
    exit 1
fi
