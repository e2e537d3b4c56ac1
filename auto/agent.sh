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

# add_mcp_server URL|NAME=URL|DIRECTORY. A URL may hold a secret, so no message repeats it.
add_mcp_server() {
    mcp_count=$((mcp_count + 1))
    name=server-$mcp_count url=
    case $1 in
    http://* | https://*) url=$1 ;;
    *=http://* | *=https://*) name=${1%%=*} url=${1#*=} ;;
    *)
        [ -f "$1/url" ] || refuse_mcp 'takes an http(s) URL, NAME=URL, or a directory with a' \
            'file "url"; a server that speaks stdio needs a bridge, as in docs/sidecar.md'
        ;;
    esac
    case $name in
    '' | *[!A-Za-z0-9_-]*) refuse_mcp 'takes a NAME of letters, digits, "_" and "-"' ;;
    esac
    mcp_dir=$private/run/secrets/mcp
    [ ! -e "$mcp_dir/$name" ] || refuse_mcp "names $name twice; give each server its own name"
    if [ -n "$url" ]; then
        write_secret "$mcp_dir/$name" url "$url"
    else
        mkdir -p -- "$mcp_dir"
        ln -s -- "$(realpath -- "$1")" "$mcp_dir/$name"
    fi
}

refuse_mcp() {
    say "--mcp $*"
    exit 2
}

# Shows the log's new warnings about prompt files and MCP servers. The log has escaped them.
show_warnings() {
    size=$(wc -c <"$agent_log")
    head -c "$size" -- "$agent_log" | tail -c "+$((shown_size + 1))" |
        sed -En 's/^[^ ]+ warn (runtime|mcp): /auto\/run: /p' >&2
    shown_size=$size
}

# At a terminal, Ctrl-C reaches the command too, and it needs the daemon to cancel its task.
send() {
    if [ -t 0 ] || [ -t 2 ]; then trap '' INT; fi
    attend "$tightbeam-daemon" send "$@" || true
    trap 'exit 130' INT
    show_warnings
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
    # Takes out each --mcp, and moves the other arguments to the end of the list, in their order.
    mcp_count=0 left=$# in_options=true
    while [ "$left" -gt 0 ]; do
        taken=1
        case $in_options:$1 in
        true:--mcp=*) add_mcp_server "${1#*=}" ;;
        true:--mcp)
            [ "$left" -gt 1 ] || refuse_mcp 'needs a URL or a directory'
            add_mcp_server "$2"
            taken=2
            ;;
        *)
            [ "$1" != -- ] || in_options=false
            set -- "$@" "$1"
            ;;
        esac
        shift "$taken"
        left=$((left - taken))
    done
    prepare_record
    agent_dir=$(realpath -m -- "$local_dir")/agent
    lay_out_prefix "$agent_dir"
    agent_log=$agent_dir/tightbeam.log
    : >>"$agent_log"
    shown_size=$(wc -c <"$agent_log")
    warn_of_tools
    TIGHTBEAM_PREFIX=$(realpath -- "$private")
    export TIGHTBEAM_PREFIX
    serve "$agent_log" 'info master: ready' env \
        TIGHTBEAM_SIGNING_KEY_FILE="${agent_dir%/*}/signing-key.pem" \
        TIGHTBEAM_CONSOLE_LISTEN="127.0.0.1:$console_port" \
        TIGHTBEAM_CONSOLE_TOKEN_FILE="$TIGHTBEAM_PREFIX/console-token" "$tightbeam-daemon" start
    show_console
    serve "$agent_log" 'info server: a runtime has connected' \
        "$tightbeam" --tools bash,read_file,write_file,list_directory --show-calls
    show_warnings
    if [ $# -gt 0 ]; then
        send "$@"
    elif [ -t 0 ]; then
        converse
    else
        send -
    fi
}
