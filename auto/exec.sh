# shellcheck shell=sh disable=SC2154 # auto/run sets the variables.
# auto/run --exec: an instance with a model for each key, and a command behind its HTTP API.

# "tightbeam exec" keeps these from the command, which could still read them in /proc if this script
# kept them. src/cli/exec_variables.c has the same list.
unset_other_keys() {
    for name in $(env | sed -n 's/^\([A-Z][A-Z0-9_]*\)=.*/\1/p'); do
        case $name in
        ANTHROPIC_*KEY | ANTHROPIC_*TOKEN | ANTHROPIC_*TOKEN_FILE | ANTHROPIC_CUSTOM_HEADERS | \
            CLAUDE_*API_KEY* | CLAUDE_CODE_OAUTH_* | AWS_BEARER_TOKEN_BEDROCK | OPENAI_*KEY | \
            OPENAI_*TOKEN* | OPENAI_CUSTOM_HEADERS | CODEX_*API_KEY | CODEX_ACCESS_TOKEN | \
            AZURE_OPENAI_* | AZURE_API_KEY | AZURE_AI_API_KEY | GEMINI_CLI_CUSTOM_HEADERS | \
            GOOGLE_*API_KEY | GOOGLE_CLOUD_ACCESS_TOKEN | OPENCODE_API_KEY | OPENCODE_AUTH_CONTENT | \
            AI_GATEWAY_API_KEY | CEREBRAS_API_KEY | COHERE_API_KEY | CO_API_KEY | DASHSCOPE_API_KEY | \
            DEEPINFRA_API_KEY | DEEPSEEK_API_KEY | FIREWORKS_API_KEY | GROQ_API_KEY | \
            MISTRAL_API_KEY | MOONSHOT_API_KEY | OLLAMA_API_KEY | OPENROUTER_API_KEY | \
            PERPLEXITY_API_KEY | TOGETHER_API_KEY | XAI_API_KEY)
            unset "$name"
            ;;
        esac
    done
}

# list_model NAME PROVIDER MODEL PASSES ALIASES
list_model() {
    [ ! -s "$private/models" ] || echo , >>"$private/models"
    cat >>"$private/models" <<END
{ name = "$1"; secret_dir = "secrets/$2"; model = "$3"; pass_model = $4; aliases = ($5); }
END
}

# add_model PROVIDER KEY BASE_URL DEFAULT_MODEL ALIASES [EMBEDDING_ALIAS]: without a key, only adds
# the aliases to $unserved.
add_model() {
    if [ -z "$2" ]; then
        unserved=${unserved:+$unserved, }$5
        return
    fi
    dir=$private/secrets/$1 aliases=$5${6:+, $6} passes=true
    write_secret "$dir" provider "$1"
    write_secret "$dir" api-key "$2"
    write_secret "$dir" base-url "$3"
    # A server with OpenAI's own models is taken to have both of its APIs. Any other gets Chat.
    case $1:${TIGHTBEAM_MODEL:-} in
    openai: | openai:gpt-[0-9]* | openai:o[0-9]*) write_secret "$dir" api 'chat responses' ;;
    openai:*) [ "$provider" = openai ] || write_secret "$dir" api 'chat responses' ;;
    esac
    if [ "$1" = "$provider" ]; then
        aliases="$aliases, \"*\""
        write_secret "$dir" model "${TIGHTBEAM_MODEL:-}"
        [ -z "${TIGHTBEAM_MODEL:-}" ] || passes=false
    fi
    list_model "$1" "$1" "$4" "$passes" "$aliases"
    if "$has_key"; then
        say "using the key of $1"
    else
        say "using $1, $(explain_choice "$1" "$3")"
    fi
}

# The first key's provider would not know another vendor's names, so they get its default model.
add_substitute() {
    [ -n "$unserved" ] && [ -z "${TIGHTBEAM_MODEL:-}" ] || return 0
    list_model substitute "$provider" "$model" false "$unserved"
    say "$model answers for other vendors' models; TIGHTBEAM_MODEL chooses another"
}

write_models() {
    : >"$private/models"
    if [ "$provider" = echo ]; then
        say "there is no key, so the echo provider repeats what the command sends; for a model, set" \
            "ANTHROPIC_API_KEY, OPENAI_API_KEY or GEMINI_API_KEY (a subscription's login cannot be used)"
        write_secret "$private/secrets/echo" provider echo
        list_model echo echo echo false '"*"'
        return
    fi
    unserved=
    add_model anthropic "$anthropic_key" "${ANTHROPIC_BASE_URL:-}" "$anthropic_model" '"claude-*"'
    add_model openai "$openai_key" "${OPENAI_BASE_URL:-}" "$openai_model" \
        '"gpt-*", "chatgpt-*", "codex-*", "o1*", "o3*", "o4*"' '"text-embedding-*"'
    add_model gemini "$gemini_key" "${GOOGLE_GEMINI_BASE_URL:-}" "$gemini_model" \
        '"gemini-*", "gemma-*"'
    add_substitute
    echo "default_model = \"$provider\";" >"$private/tightbeam.conf"
}

# Every user of the machine can reach the port, so it asks for a token.
write_exec_configuration() {
    write_token token
    write_configuration 'token_file = "token";' "$(cat -- "$private/models")"
    echo "http = { listen = \"127.0.0.1:$(free_port)\"; };" >>"$private/tightbeam.conf"
    [ -z "$client" ] || echo "clients = ( { name = \"$client\"; } );" >>"$private/tightbeam.conf"
}

check_client_name() {
    case $client in
    *[!abcdefghijklmnopqrstuvwxyz0123456789-]*) ;;
    *) [ "${#client}" -gt 63 ] || return 0 ;;
    esac
    say '--client needs a name of 1 to 63 small letters, digits and "-"'
    exit 2
}

install_bubblewrap() {
    # shellcheck source=auto/packages.sh
    . "$root/auto/packages.sh"
    need bubblewrap command -v bwrap
    install_missing
}

report_use() {
    "$tightbeam" status -c "$private/tightbeam.conf" --json | awk '
        /^  "/ { is_in_models = $1 == "\"models\":" }
        /\{$/ { group = $1 }
        is_in_models { sum[group $1] += $2 }
        function of(group, name) { return sum["\"" group "\":\"" name "\":"] }
        END {
            failed = of("turns", "failed") + of("turns", "cancelled") + of("turns", "running")
            turns = of("turns", "completed") + failed
            if (NR) printf "auto/run: used %d turn%s%s; tokens: %.0f in, %.0f of them cached, %.0f out\n",
                turns, turns == 1 ? "" : "s", failed ? " (" failed " failed or cancelled)" : "",
                of("tokens", "input"), of("tokens", "cached_input"), of("tokens", "output")
        }' >&2
}

report_record() {
    records=$local_dir/log/conversations
    [ "${client:-default}" = default ] || records=$local_dir/log/clients/$client/conversations
    written=$(find "$records" -name '*.ndjson' -newer "$private/token" 2>/dev/null | sort)
    count=$(printf %s "$written" | grep -c '') || true
    case $count in
    0) say "nothing was added to the record in $local_dir/log" ;;
    1) say "the record is $written; \"$tightbeam logs FILE\" shows it" ;;
    *) say "the record is $count files in $records; \"$tightbeam logs FILE\" shows one" ;;
    esac
}

end_exec() {
    trap '' HUP INT QUIT TERM PIPE
    stop "$child"
    report_use || true
    report_record || true
    clean_up
}

run_exec() {
    check_client_name
    if "$is_isolated"; then
        install_bubblewrap
        set -- --hide "$local_dir" --hide "$private" "$@"
    fi
    prepare_record
    write_exec_configuration
    serve "$local_dir/tightbeam.log" 'info master: ready' "$tightbeam" -c "$private/tightbeam.conf"
    show_console
    trap end_exec EXIT
    # At a terminal, Ctrl-C and Ctrl-\ reach the command too, which decides what they mean.
    [ ! -t 0 ] || trap '' INT QUIT
    attend "$tightbeam" exec -c "$private/tightbeam.conf" "$@"
}
