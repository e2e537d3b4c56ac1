# shellcheck shell=sh
# Builds libraries from Debian's source packages, for auto/static and auto/musl.

sources=$PWD/objs/sources
hardened='-O2 -fPIE -fstack-protector-strong -fstack-clash-protection -ffunction-sections -fdata-sections'

# Fetches from the machine's own apt sources, with lists of its own, so that it needs no root.
source_apt() {
    apt-get -q -o Dir::Etc::SourceList="$sources/sources.list" -o Dir::Etc::SourceParts=/dev/null \
        -o Dir::State::Lists="$sources/apt" -o Dir::Cache="$sources/apt" \
        -o APT::Sandbox::User="$(id -un)" "$@"
}

update_sources() {
    mkdir -p "$sources/apt/partial"
    # shellcheck disable=SC2016 # apt expands these.
    apt-get indextargets --no-release-info --format 'deb-src $(REPO_URI) $(RELEASE) main' \
        'Created-By: Packages' 'Component: main' | grep ' bookworm[a-z-]* main$' |
        sort -u >"$sources/sources.list"
    source_apt update
}

# The package, or its PACKAGE=VERSION or PACKAGE/RELEASE word in TB_SOURCE_VERSIONS.
pinned() {
    for pin in ${TB_SOURCE_VERSIONS:-}; do
        case $pin in "$1"[=/]*) echo "$pin" && return ;; esac
    done
    echo "$1"
}

# build_library DIR PACKAGE FUNCTION: runs the function in the package's patched source, unless that
# has succeeded before. DIR/PACKAGE.built then holds the package's name and version.
build_library() {
    [ ! -f "$1/$2.built" ] || return 0
    echo "$0: building $2 from Debian's source package" >&2
    rm -rf -- "${1:?}/$2"
    mkdir -p "$1/$2"
    # As the condition of an "if", the subshell would run on after an error.
    set +e
    (
        set -e
        update_sources
        cd "$1/$2"
        source_apt source --download-only --only-source "$(pinned "$2")"
        dpkg-source -x ./*.dsc source
        cd source
        built=$2\ $(dpkg-parsechangelog -S Version)
        "$3"
        echo "$built" >"$1/$2.built"
    ) >"$1/$2.log" 2>&1
    set -e
    if [ ! -f "$1/$2.built" ]; then
        tail "$1/$2.log" >&2
        echo "$0: that failed; see $1/$2.log" >&2
        exit 1
    fi
    rm -rf -- "${1:?}/$2"
}

# compile_curl OPTION...: lib/.libs/libcurl.a, for HTTP over OpenSSL and nothing else.
compile_curl() {
    for protocol in dict file ftp gopher imap ldap mqtt pop3 rtsp smb smtp telnet tftp; do
        set -- "$@" "--disable-$protocol"
    done
    for library in brotli libgsasl libidn2 libpsl librtmp nghttp2 zlib zstd; do
        set -- "$@" "--without-$library"
    done
    ./configure "$@" --disable-shared --disable-cookies --disable-doh --disable-netrc --with-openssl \
        --with-ca-bundle=/etc/ssl/certs/ca-certificates.crt --without-ca-path \
        CFLAGS="$hardened"
    make -C lib -j"$(nproc)"
}

# compile_libpq OPTION...: ./libpq.a, with TLS, and without Kerberos and LDAP.
compile_libpq() {
    ./configure "$@" --with-ssl=openssl --without-readline --without-zlib CFLAGS="$hardened"
    make -C src/backend generated-headers
    make -C src/port -j"$(nproc)" libpgport_shlib.a
    make -C src/common -j"$(nproc)" libpgcommon_shlib.a
    make -C src/interfaces/libpq -j"$(nproc)" libpq.a SHLIB_PREREQS=
    ar rcs libpq.a src/interfaces/libpq/*.o src/common/*_shlib.o src/port/*_shlib.o
}
