# shellcheck shell=sh disable=SC2154 # auto/run sets the variables.
# Runs the processes of auto/run, so that neither they nor its private directory outlast it.

child='' sweeper=''
servers='' # The newest first, which is the order to stop them in.

stop() {
    [ -n "$1" ] || return 0
    kill "$1" 2>/dev/null || true
    wait "$1" 2>/dev/null || true
}

clean_up() {
    trap '' HUP INT QUIT TERM
    stop "$child"
    for server in $servers; do
        stop "$server"
    done
    rm -rf -- "$private"
    stop "$sweeper"
}

clean_up_at_exit() {
    trap clean_up EXIT
    trap 'exit 129' HUP
    trap 'exit 130' INT
    trap 'exit 131' QUIT
    trap 'exit 143' TERM
}

# No trap runs on SIGKILL. The sweeper reads a pipe that only this shell holds open, and so wakes
# when it has gone, however it went.
start_sweeper() {
    mkfifo -- "$private/lifeline"
    # shellcheck disable=SC2016 # The sweeper expands it.
    setsid sh -c 'read -r _; rm -rf -- "$1"' auto/run "$private" <"$private/lifeline" &
    sweeper=$!
    exec 9>"$private/lifeline"
}

# Runs a command that dies with this shell. It runs as a background job, because a trap would wait
# for a foreground one; so it has to be given back its input and its Ctrl-C.
attend() {
    { setpriv --pdeathsig TERM env --default-signal=INT,QUIT "$@" <&8 8<&- 9>&- & } 8<&0
    child=$!
    status=0
    wait "$child" || status=$?
    child=
    return "$status"
}

# serve LOG LINE COMMAND...: starts a server that writes to LOG, and waits until a line there ends
# in LINE. The server's standard output goes to our standard error.
serve() {
    log=$1 awaited=$2
    shift 2
    : >>"$log"
    from=+$(($(wc -c <"$log") + 1))
    # Away from the terminal, whose Ctrl-C would make it drain.
    setsid setpriv --pdeathsig TERM "$@" >&2 2>>"$log" 9>&- &
    server=$!
    servers="$server $servers"
    deadline=$(($(date +%s) + 60))
    until tail -c "$from" -- "$log" | grep -q "$awaited\$"; do
        if ! kill -0 "$server" 2>/dev/null || [ "$(date +%s)" -gt "$deadline" ]; then
            tail -c "$from" -- "$log" >&2
            say "tightbeam did not start; if another auto/run is open, leave it, or give this" \
                "one its own TIGHTBEAM_LOCAL_DIR"
            exit 1
        fi
        sleep 0.02
    done
}
