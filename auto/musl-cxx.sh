# shellcheck shell=sh disable=SC2154 # auto/musl sets out and root.
# The C++ libraries of auto/musl: gRPC's core, abseil, and the C++ standard library that they need.
#
# Debian has no C++ compiler or C++ standard library for musl. zig has both: "zig c++" is clang,
# and it builds LLVM's libc++ for the target on first use. gcc still links the binary.

zig_version=0.15.2
zig=${ZIG:-$PWD/objs/zig/bin/zig}
export ZIG_GLOBAL_CACHE_DIR="$out/zig-cache" ZIG_LOCAL_CACHE_DIR="$out/zig-cache"
zig_flags="-target $(uname -m)-linux-musl $hardened -Os -g0 -DNDEBUG -fno-unwind-tables
    -fno-asynchronous-unwind-tables -w"
cxx_flags='-std=c++14 -fno-exceptions -fno-rtti'

install_zig() {
    if [ -z "${ZIG:-}" ] && [ ! -x "$zig" ] && command -v micromamba >/dev/null; then
        micromamba create -y -q -p "$PWD/objs/zig" -c conda-forge "zig=$zig_version" >&2
    fi
    [ "$("$zig" version 2>/dev/null)" != $zig_version ] || return 0
    echo "$0: $zig is not zig $zig_version. gRPC needs a C++ compiler for musl, and Debian has none." >&2
    echo "$0: install micromamba, with which this script takes zig from conda-forge," \
        "or set ZIG to the path of your own zig $zig_version" >&2
    exit 1
}

# compile LANGUAGE FLAG...: compiles each file that stdin names, as c or c++, to FILE.o.
compile() {
    case $1 in
    c) command="cc $zig_flags" ;;
    c++) command="c++ $zig_flags $cxx_flags" ;;
    esac
    shift
    # shellcheck disable=SC2086 # It holds several words.
    xargs -P "$(nproc)" -I {} "$zig" $command -isystem "$root/include" "$@" -c {} -o {}.o
}

# archive NAME: puts every object below this directory in libNAME.a.
archive() {
    rm -f "$root/lib/lib$1.a"
    find . -name '*.o' | sort | xargs ar qc "$root/lib/lib$1.a"
}

# Linking any C++ program leaves the three libraries in zig's cache.
build_libcxx() {
    [ ! -f "$out/zig.built" ] || return 0
    echo "$0: building zig's C++ standard library" >&2
    rm -rf -- "$ZIG_GLOBAL_CACHE_DIR"
    echo 'int main() { delete new int; }' >"$out/empty.cc"
    # shellcheck disable=SC2086 # It holds several words.
    "$zig" c++ $zig_flags -pie "$out/empty.cc" -o "$out/empty"
    rm "$out/empty.cc" "$out/empty"
    for library in c++ c++abi unwind; do
        cp "$ZIG_GLOBAL_CACHE_DIR"/o/*/"lib$library.a" "$root/lib/"
    done
    echo "zig $zig_version pkg:generic/zig@$zig_version" >"$out/zig.built"
}

# Without its tests, its tools and its command-line flags, which gRPC does not use.
build_abseil() {
    find absl -name '*.cc' |
        grep -vE 'test|benchmark|_fuzz|mock|matchers|gentables|print_hash_of|^absl/flags/' |
        compile c++ -I. -D_LARGEFILE64_SOURCE
    archive absl
    find absl \( -name '*.h' -o -name '*.inc' \) -exec cp --parents -t "$root/include" {} +
}

# The files that gRPC's CMakeLists.txt lists for the core without TLS, since the server does its
# own. The lookup service for load balancers (rls.cc) is left out, and xDS and c-ares are turned off.
build_grpc() {
    awk '/^add_library\((grpc_unsecure|gpr|upb|address_sorting)$/ { listed = 1; next }
        /^\)/ { listed = 0 }
        listed && !/\/rls\.cc$/ { print $1 }' CMakeLists.txt | sort -u >files
    set -- -DGRPC_ARES=0 -DGRPC_NO_XDS -DGRPC_NO_RLS -I. -Iinclude -Isrc/core/ext/upb-generated \
        -Isrc/core/ext/upbdefs-generated -Ithird_party/upb -Ithird_party/xxhash \
        -Ithird_party/address_sorting/include
    grep '\.c$' files | compile c "$@"
    grep '\.cc$' files | compile c++ "$@" -Wno-missing-template-arg-list-after-template-kw
    archive grpc_unsecure
    cp -R include/grpc "$root/include/"
}
