# shellcheck shell=sh disable=SC2154 # auto/run sets the variables.
# auto/run --agent: a daemon and a runtime, with the private directory as their prefix.

# What should outlast the run is in $1, and the prefix has links to it.
lay_out_prefix() (
    umask 077
    mkdir -p -- "$1/log" "$private/etc" "$private/var/log" "$private/run/tightbeam"
    if [ ! -d "$1/prompt" ]; then
        mkdir -- "$1/prompt"
        cat >"$1/prompt/agent.md" <<END
You are an assistant with tools on the user's own machine. Use them where they help, and be brief.
Ask before you delete or overwrite anything that you did not make.
END
    fi
    ln -s -- "$1/log" "$private/var/log/tightbeam"
    ln -s -- "$1/prompt" "$private/etc/agent"
)

warn_of_tools() {
    say "the model's bash commands run unasked, as your user ($(id -un)), in $PWD"
    if [ -f "$private/$secrets/api-key" ] && ! grep -qx none -- "$private/$secrets/api-key"; then
        say "they can read all that you can, including the API key in $private/$secrets;" \
            "docs/sidecar.md shows how a pod keeps it from them"
    fi
}

# At a terminal, Ctrl-C reaches the command too, and it needs the daemon to cancel its task.
send() {
    if [ -t 0 ] || [ -t 2 ]; then trap '' INT; fi
    attend "$tightbeam-daemon" send "$@" || true
    trap 'exit 130' INT
    return "$status"
}

converse() {
    say "Ctrl-C stops a task; Ctrl-D leaves"
    while printf '> ' >&2 && IFS= read -r line; do
        # send has given the reason, and the next message may fare better.
        [ -z "$line" ] || send -- "$line" || true
    done
    echo >&2
}

run_agent() {
    agent_dir=$(realpath -m -- "$local_dir")/agent
    lay_out_prefix "$agent_dir"
    warn_of_tools
    TIGHTBEAM_PREFIX=$(realpath -- "$private")
    export TIGHTBEAM_PREFIX
    serve "$agent_dir/tightbeam.log" 'info master: ready' "$tightbeam-daemon" start
    serve "$agent_dir/tightbeam.log" 'info server: a runtime has connected' \
        "$tightbeam" --tools bash,read_file,write_file,list_directory
    if [ $# -gt 0 ]; then
        send "$@"
    elif [ -t 0 ]; then
        converse
    else
        send -
    fi
}
