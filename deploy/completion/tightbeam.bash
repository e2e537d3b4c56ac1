# shellcheck shell=bash
# Completes tightbeam and tightbeam-daemon, in bash, and in zsh after bashcompinit.

# _tightbeam_offer START WORDS [PREFIX]
_tightbeam_offer() {
    # shellcheck disable=SC2207 # zsh has no mapfile.
    COMPREPLY=($(compgen -P "${3:-}" -W "$2" -- "$1"))
}

# An empty answer leaves file names to the shell.
_tightbeam() {
    local word=$2 before=$3 words
    COMPREPLY=()
    case $before in
    -c | --image | --file | --schema | --token-file | --ca-file | --cert-file | --key-file | \
        --key | --checkpoint | --dir)
        return
        ;;
    -s)
        _tightbeam_offer "$word" 'reload quit stop'
        return
        ;;
    --tools)
        local tools='bash read_file write_file list_directory'
        _tightbeam_offer "${word##*,}" "$tools" "${word%"${word##*,}"}"
        return
        ;;
    --by)
        _tightbeam_offer "$word" 'client model day'
        return
        ;;
    --tool-choice)
        _tightbeam_offer "$word" 'auto none any'
        return
        ;;
    --reasoning-effort)
        _tightbeam_offer "$word" 'none minimal low medium high xhigh max'
        return
        ;;
    --controller | --client | --model | --conversation | --system | --request | --*-timeout | \
        --max-* | --temperature | --top-p | --stop | --tool-name | --tool | --limit | --after | --since)
        compopt +o default 2>/dev/null
        return
        ;;
    esac

    local command=${COMP_WORDS[1]}
    ((COMP_CWORD > 1)) || command=
    case $command in
    chat)
        words='--controller --model --conversation --system --image --token-file --tls --ca-file
            --cert-file --key-file --file --no-tools --temperature --top-p --max-tokens --stop
            --tool-choice --tool-name --single-tool-call --schema --json-object --reasoning-effort
            --show-reasoning'
        ;;
    status) words='-c --json' ;;
    erase) words='-c --client --conversation --json' ;;
    reset) words='-c --client --conversation' ;;
    exec)
        words='-c --client --isolate --share --share-read-only --share-env
            --hide --allow-unix-sockets'
        ;;
    usage) words='-c --by --since --json' ;;
    conversations) words='-c --client --since --model --failed --limit --after --json' ;;
    search) words='-c --dir --tool --client --conversation --since --limit --after --json' ;;
    export) words='-c --client --conversation --import --json' ;;
    import) words='-c --key --allow-damaged --restore-erased --json' ;;
    client) words='-c' ;;
    logs) words='-c --follow --request --reasoning --conversation --client --json' ;;
    verify) words='-c --key --checkpoint --json' ;;
    checkpoint) words='-c --json' ;;
    repair) words='-c --keep-edits --client --conversation --router' ;;
    *)
        words='-c -s -t --version --idle-timeout --tools --max-iterations --max-output-chars
            --bash-timeout --controller --token-file --tls --ca-file --cert-file --key-file
            --one-conversation --show-calls'
        ;;
    esac
    if [[ $word == -* ]]; then
        _tightbeam_offer "$word" "$words --help"
    elif [[ -z $command ]]; then
        _tightbeam_offer "$word" 'chat status usage conversations search client reset erase exec logs
            verify checkpoint repair export import'
    elif [[ $command == client ]] && ((COMP_CWORD == 2)); then
        _tightbeam_offer "$word" 'add pause resume'
    fi
}

_tightbeam_daemon() {
    COMPREPLY=()
    if ((COMP_CWORD == 1)); then
        _tightbeam_offer "$2" 'start send cancel watch logs check status reset erase version'
    elif [[ $2 == -* ]]; then
        case ${COMP_WORDS[1]} in
        send) _tightbeam_offer "$2" '--image --file' ;;
        logs) _tightbeam_offer "$2" --follow ;;
        erase) _tightbeam_offer "$2" '--conversation --json' ;;
        check) _tightbeam_offer "$2" --connect ;;
        status) _tightbeam_offer "$2" --json ;;
        esac
    fi
}

complete -o default -F _tightbeam tightbeam
complete -o default -F _tightbeam_daemon tightbeam-daemon
