# shellcheck shell=sh
# Installs Debian packages for the scripts that source it. It writes to stderr only.

missing=

# need PACKAGE COMMAND...: the package is missing unless the command succeeds.
need() {
    package=$1
    shift
    "$@" >/dev/null 2>&1 || missing="$missing $package"
}

is_installed() {
    [ "$(dpkg-query -W -f '${db:Status-Status}' "$1" 2>/dev/null)" = installed ]
}

cannot_install() {
    echo "$0: these Debian 12 packages are missing:$wanted" >&2
    echo "$0: $1, then try again" >&2
    exit 1
}

install_missing() {
    # Without a compiler, the probes of libraries that are there fail too.
    wanted=
    for package in $missing; do
        is_installed "$package" || wanted="$wanted $package"
    done
    missing=
    [ -n "$wanted" ] || return 0

    command -v apt-get >/dev/null ||
        cannot_install "there is no apt-get here; install their equivalents"
    set -- env DEBIAN_FRONTEND=noninteractive apt-get -q -o DPkg::Lock::Timeout=300
    if [ "$(id -u)" != 0 ]; then
        command -v sudo >/dev/null || cannot_install "there is no sudo here; install them as root"
        set -- sudo "$@"
    fi
    echo "$0: installing with apt-get:$wanted" >&2
    # One broken source fails the update, though the others may have all that we need.
    "$@" update </dev/null >&2 || true
    # shellcheck disable=SC2086 # It holds several words.
    "$@" install -y --no-install-recommends $wanted </dev/null >&2 ||
        cannot_install "apt-get failed; mend what it reports above"
}
