# shellcheck shell=sh disable=SC2034 # The scripts that source this use the variables.
# What the steps of a release share. They source it in the root of the repository.

version=$(sed -n 's/^#define TB_VERSION "\(.*\)"$/\1/p' src/core/version.h)
dist=${TB_RELEASE_DIR:-$PWD/objs/dist}
archives=$PWD/objs/images

die() {
    echo "$0: $1" >&2
    exit 1
}

# cosign_sign COMMAND ARGUMENT...: keyless; or with TB_RELEASE_KEY, which asks no outside service.
cosign_sign() {
    if [ -n "${TB_RELEASE_KEY:-}" ]; then
        set -- "$@" --key "$TB_RELEASE_KEY" --use-signing-config=false --tlog-upload=false
    fi
    cosign "$@" --yes
}
