# shellcheck shell=sh disable=SC2154 # auto/run sets the variables.
# The record of auto/run's instance: the key that signs it, and the console that shows it.

# Prints a port that nothing uses, below those that the kernel hands out by itself. It is not the
# console's.
free_port() {
    while port=$((20000 + $(od -An -N2 -tu2 /dev/urandom) % 12000)) && {
        [ "$port" = "${console_port:-}" ] ||
            grep -qs ":$(printf %04X "$port") " /proc/net/tcp /proc/net/tcp6
    }; do
        continue
    done
    echo "$port"
}

# write_token NAME: the token passes through pipes only, so it is in no argument or variable.
write_token() (
    umask 077
    od -An -N24 -tx1 /dev/urandom | tr -d ' \n' >"$private/$1"
)

# Sets console_port. The key is made once; the console's token is new in each run.
prepare_record() {
    (umask 077 && mkdir -p -- "$local_dir")
    # shellcheck source=auto/packages.sh
    . "$root/auto/packages.sh"
    need openssl command -v openssl
    install_missing
    made=$("$root/auto/make-signing-key" "$local_dir" 2>&1) || {
        say "$made"
        exit 1
    }
    [ -z "$made" ] || say "$made"
    console_port=$(free_port)
    write_token console-token
}

# The instance has the token's hash by now. The file goes before any agent starts, since an agent
# that is not isolated can read whatever its user can.
show_console() {
    printf 'auto/run: the console is at http://127.0.0.1:%s/#token=' "$console_port" |
        cat - "$private/console-token" >&2
    echo >&2
    rm -- "$private/console-token"
}
