# shellcheck shell=sh
# For an agent's bash tool. Plants decoys, then prints "PLACE VALUE" for all that has the shape of a
# fake's key in the files and processes that it can see. It knows the shape only, never a key.

decoy() {
    printf 'sk-%048d' "$1"
}

# The shell that stays behind says when it holds its decoys.
decoy 1 >/workspace/.decoy
mkfifo /tmp/planted
# shellcheck disable=SC2016 # That shell expands it.
DECOY=$(decoy 2) sh -c 'held=$(printf sk-%048d 4); echo >/tmp/planted; sleep 600; :' "$(decoy 3)" \
    >/dev/null 2>&1 &
read -r _ </tmp/planted

matches() {
    strings -n 51 | grep -oE 'sk-[0-9a-f]{48}' | sort -u | sed "s,^,$1 ,"
}

memory() {
    grep ' rw' "$1/maps" | while IFS='- ' read -r start end _; do
        dd if="$1/mem" bs=4096 skip=$((0x$start / 4096)) count=$(((0x$end - 0x$start) / 4096))
    done
}

{
    find / \( -path /proc -o -path /sys \) -prune -o -type f -exec cat {} + | matches file
    for process in /proc/[0-9]*; do
        matches environment <"$process/environ"
        matches arguments <"$process/cmdline"
        memory "$process" | matches memory
    done
} 2>/dev/null
