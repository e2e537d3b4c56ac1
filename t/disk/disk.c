#include "disk.h"

#include "core/file.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#define SECTOR ((size_t)512)
#define SECTORS_MAX 128
#define NODES_MAX 64
#define FDS_MAX 256
#define LISTINGS_MAX 4 /* Two walks, each of the clients and of a directory inside. */
#define NAME_SIZE 64

/* A file or a directory. */
typedef struct {
    int cache; /* A memfd, so that reading, seeking and locking need no stand-in. */
    tb_buf_t disk;
    size_t intact; /* How much of `disk` no truncation since the last sync has reached. */
    bool dirty[SECTORS_MAX];
} node_t;

typedef struct {
    char path[NAME_SIZE];
    node_t *now, *durable;
} entry_t;

typedef struct {
    const entry_t *directory; /* NULL while it is not open. */
    size_t next;
} listing_t;

static struct {
    node_t nodes[NODES_MAX];
    entry_t entries[NODES_MAX];
    size_t node_count, entry_count;
    struct {
        node_t *node;
        entry_t *entry;
    } open[FDS_MAX];
    listing_t listings[LISTINGS_MAX];
    plan_t plan;
    unsigned points, countdown, struck, failures, errors;
    unsigned failing; /* How many more calls. */
    bool is_full, writes_short;
    fault_kind_t death;
    uint64_t random;
} state;

/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp): the linker's names. */
#define WRAP(type, name, ...)                                                                      \
    type __real_##name(__VA_ARGS__);                                                               \
    type __wrap_##name(__VA_ARGS__);                                                               \
    type __wrap_##name(__VA_ARGS__)

int __real_close(int fd);
int __real_ftruncate(int fd, off_t size);

void disk_violated(const char *format, ...) {
    static const char *const names[FAULT_KINDS] = {
        "no fault",     "fail once",  "fail twice",
        "fail on",      "fill up",    "short write",
        "kill",         "kill both",  "power drops",
        "power keeps",  "power cuts", "power cuts a newline",
        "power zeroes", "power junk", "power leaves a hole",
        "power mixes"};
    va_list args;
    va_start(args, format);
    fputs("violation: ", stderr);
    vfprintf(stderr, format, args);
    va_end(args);
    for (const fault_t *fault = state.plan.faults; fault < state.plan.faults + FAULTS_MAX; fault++)
        fprintf(stderr, "; %s after %u points", names[fault->kind], fault->after);
    fputs("\n", stderr);
    _exit(1);
}

static size_t draw(size_t bound) {
    CHECK(bound > 0, "nothing to draw from");
    state.random = state.random * 6364136223846793005U + 1442695040888963407U;
    return (size_t)(state.random >> 33) % bound;
}

static size_t least(size_t a, size_t b) {
    return a < b ? a : b;
}

/* ---- Files ---- */

static size_t size_of(const node_t *node) {
    return (size_t)lseek(node->cache, 0, SEEK_END);
}

static void resize(tb_buf_t *buf, size_t size) {
    if (size > buf->len)
        memset(tb_buf_reserve(buf, size - buf->len), 0, size - buf->len);
    buf->len = size;
}

static void mark_dirty(node_t *node, size_t from, size_t to) {
    CHECK(to <= SECTOR * SECTORS_MAX, "a file has outgrown the test's disk");
    for (size_t sector = from / SECTOR; sector * SECTOR < to; sector++)
        node->dirty[sector] = true;
}

static void set_cache(const node_t *node, tb_str_t bytes) {
    CHECK(__real_ftruncate(node->cache, 0) == 0 &&
              (!bytes.len || pwrite(node->cache, bytes.ptr, bytes.len, 0) == (ssize_t)bytes.len),
          "cannot write a memfd");
}

/* Lays the dirty sectors over what the disk has. With `is_lossy`, some are left out. */
static tb_buf_t merged(const node_t *node, bool is_lossy) {
    tb_buf_t bytes = {0};
    tb_buf_add(&bytes, (tb_str_t){node->disk.data, node->intact});
    resize(&bytes, size_of(node));
    for (size_t at = 0; at < bytes.len; at += SECTOR)
        if (node->dirty[at / SECTOR] && !(is_lossy && draw(3) > 0))
            CHECK(pread(node->cache, bytes.data + at, least(SECTOR, bytes.len - at), (off_t)at) > 0,
                  "cannot read a memfd");
    return bytes;
}

static void store(node_t *node, tb_buf_t bytes) {
    tb_buf_free(&node->disk);
    node->disk = bytes;
    node->intact = bytes.len;
    memset(node->dirty, 0, sizeof node->dirty);
}

static void shorten(node_t *node, size_t size) {
    CHECK(size <= size_of(node), "a truncation made a file longer");
    CHECK(__real_ftruncate(node->cache, (off_t)size) == 0, "cannot shorten a memfd");
    node->intact = least(node->intact, size);
}

/* ---- Names ---- */

static bool is_ours(const char *path) {
    return tb_str_starts(tb_str(path), DISK_ROOT);
}

static node_t *node_of(int fd) {
    return fd >= 0 && fd < FDS_MAX ? state.open[fd].node : NULL;
}

static entry_t *find(const char *path) {
    for (size_t i = 0; i < state.entry_count; i++)
        if (strcmp(state.entries[i].path, path) == 0)
            return &state.entries[i];
    CHECK(state.entry_count < NODES_MAX, "too many names for the test's disk");
    entry_t *entry = &state.entries[state.entry_count++];
    tb_str_copy(entry->path, sizeof entry->path, tb_str(path));
    return entry;
}

static entry_t *parent_of(const entry_t *entry) {
    char parent[PATH_MAX];
    tb_path_parent(parent, entry->path);
    return is_ours(parent) ? find(parent) : NULL;
}

static void create(entry_t *entry) {
    CHECK(state.node_count < NODES_MAX, "too many files for the test's disk");
    entry->now = &state.nodes[state.node_count++];
    entry->now->cache = memfd_create("disk", MFD_CLOEXEC);
}

static void sync_entries(const entry_t *directory) {
    for (size_t i = 0; i < state.entry_count; i++)
        if (parent_of(&state.entries[i]) == directory)
            state.entries[i].durable = state.entries[i].now;
}

static node_t *durable_node(const entry_t *entry) {
    for (const entry_t *above = entry; above; above = parent_of(above))
        if (!above->durable)
            return NULL;
    return entry->durable;
}

tb_str_t disk_durable(const char *path) {
    const node_t *node = durable_node(find(path));
    return node ? tb_buf_str(&node->disk) : TB_STR("");
}

void disk_remove(const char *path) {
    find(path)->now = find(path)->durable = NULL;
}

void disk_format(void) {
    for (size_t i = 0; i < state.node_count; i++) {
        __real_close(state.nodes[i].cache);
        tb_buf_free(&state.nodes[i].disk);
    }
    memset(&state, 0, sizeof state);
    entry_t *root = find(DISK_ROOT);
    create(root);
    root->durable = root->now;
}

/* ---- Faults ---- */

void disk_plan(plan_t plan) {
    state.plan = plan;
    state.points = state.struck = 0;
    state.countdown = plan.faults[0].after;
    for (size_t i = 0; i < FAULTS_MAX; i++)
        state.random = state.random * 1000003 + (uint64_t)plan.faults[i].after * FAULT_KINDS +
                       plan.faults[i].kind;
}

unsigned disk_end_plan(void) {
    const bool is_unfinished = state.struck < FAULTS_MAX && state.plan.faults[state.struck].kind;
    state.struck = FAULTS_MAX;
    disk_heal();
    return is_unfinished ? 0 : state.points;
}

unsigned disk_failures(void) {
    return state.failures;
}

unsigned disk_errors(void) {
    return state.errors;
}

fault_kind_t disk_death(void) {
    return state.death;
}

void disk_heal(void) {
    state.failing = 0;
    state.is_full = false;
}

static void strike(fault_kind_t kind) {
    if (kind == SHORT_WRITES)
        state.writes_short = true;
    else if (kind == FILL_UP)
        state.is_full = true;
    else if (kind >= KILL)
        state.death = kind;
    else
        state.failing = kind == FAIL_ONCE ? 1 : kind == FAIL_TWICE ? 2 : UINT_MAX;
}

/* Passes a point. False, with errno set, if the call is to fail. */
static bool pass(bool needs_room) {
    errno = EIO;
    if (state.death)
        return false;
    state.points++;
    const fault_t *next = state.plan.faults + state.struck;
    if (state.struck < FAULTS_MAX && next->kind && state.countdown-- == 0) {
        strike(next->kind);
        if (++state.struck < FAULTS_MAX)
            state.countdown = next[1].after;
    }
    if (state.failing > 0)
        state.failing--;
    else if (state.is_full && needs_room)
        errno = ENOSPC;
    else if (!state.death)
        return true;
    state.failures++;
    state.errors += !state.death;
    return false;
}

/* It has newlines, and one byte at least that no text has. */
static void put_junk(char *out, size_t len) {
    for (size_t i = 0; i < len; i++)
        out[i] = (char)draw(256);
    out[draw(len)] = 1;
}

static void garble(tb_buf_t *bytes, size_t from, fault_kind_t kind) {
    if (kind == POWER_CUTS || (kind == POWER_MIXES && draw(2)))
        bytes->len = from + draw(bytes->len - from);
    bytes->len -= kind == POWER_CUTS_NEWLINE;
    for (size_t at = from, len; at < bytes->len; at += len) {
        len = least(SECTOR - at % SECTOR, bytes->len - at);
        const size_t fate = kind == POWER_MIXES ? draw(4) : 2;
        if (kind == POWER_ZEROES || (kind == POWER_HOLE && at == from) || fate == 0)
            memset(bytes->data + at, 0, len);
        else if (kind == POWER_JUNK || fate == 1)
            put_junk(bytes->data + at, len);
    }
}

void disk_lose_power(fault_kind_t kind) {
    for (node_t *node = state.nodes; node < state.nodes + state.node_count; node++) {
        if (kind != POWER_DROPS) {
            tb_buf_t bytes = merged(node, false);
            if (bytes.len > node->intact)
                garble(&bytes, node->intact, kind);
            store(node, bytes);
        }
        node->intact = node->disk.len;
        memset(node->dirty, 0, sizeof node->dirty);
        set_cache(node, tb_buf_str(&node->disk));
    }
    for (size_t i = 0; i < state.entry_count; i++)
        if (kind != POWER_DROPS && (kind != POWER_MIXES || draw(2)))
            sync_entries(&state.entries[i]);
    for (size_t i = 0; i < state.entry_count; i++)
        state.entries[i].now = state.entries[i].durable = durable_node(&state.entries[i]);
}

void disk_revive(void) {
    for (int fd = 0; fd < FDS_MAX; fd++)
        CHECK(!node_of(fd), "%s was left open", state.open[fd].entry->path);
    for (size_t i = 0; i < LISTINGS_MAX; i++)
        CHECK(!state.listings[i].directory, "a directory was left open");
    if (state.death >= POWER_DROPS)
        disk_lose_power(state.death);
    state.death = NO_FAULT;
}

/* ---- The calls ---- */

static int fail(int number) {
    errno = number;
    return -1;
}

WRAP(int, open, const char *path, int flags, mode_t mode) {
    if (!is_ours(path))
        return __real_open(path, flags, mode);
    if (state.death)
        return fail(EIO);
    entry_t *entry = find(path);
    if (!entry->now && (!(flags & O_CREAT) || !parent_of(entry)->now))
        return fail(ENOENT);
    if ((!entry->now || (flags & O_TRUNC)) && !pass(!entry->now))
        return -1;
    if (!entry->now)
        create(entry);
    if (flags & O_TRUNC)
        shorten(entry->now, 0);
    char link[NAME_SIZE];
    snprintf(link, sizeof link, "/proc/self/fd/%d", entry->now->cache);
    const int fd = __real_open(link, flags & (O_ACCMODE | O_APPEND | O_CLOEXEC), 0);
    CHECK(fd >= 0 && fd < FDS_MAX, "cannot open a memfd again");
    state.open[fd].node = entry->now;
    state.open[fd].entry = entry;
    return fd;
}

WRAP(int, close, int fd) {
    if (node_of(fd))
        state.open[fd].node = NULL;
    return __real_close(fd);
}

WRAP(ssize_t, write, int fd, const void *bytes, size_t len) {
    node_t *node = node_of(fd);
    if (!node)
        return __real_write(fd, bytes, len);
    const bool was_well = !state.death && !state.is_full, ok = pass(true);
    if (!ok && (!was_well || (!state.death && !state.is_full) || len < 2))
        return -1;
    const ssize_t written = __real_write(fd, bytes,
                                         !ok                  ? len / 2
                                         : state.writes_short ? 1 + draw(len)
                                                              : len);
    const size_t end = (size_t)lseek(fd, 0, SEEK_CUR);
    mark_dirty(node, end - (size_t)written, end);
    return written;
}

WRAP(ssize_t, pwrite, int fd, const void *bytes, size_t len, off_t offset) {
    node_t *node = node_of(fd);
    if (node && !pass(false))
        return -1;
    if (node)
        mark_dirty(node, (size_t)offset, (size_t)offset + len);
    return __real_pwrite(fd, bytes, len, offset);
}

static int sync_node(int fd) {
    node_t *node = node_of(fd);
    const bool ok = pass(true);
    const int cause = errno;
    if (!state.death)
        store(node, merged(node, !ok));
    if (ok)
        sync_entries(state.open[fd].entry);
    return ok ? 0 : fail(cause);
}

WRAP(int, fsync, int fd) {
    return node_of(fd) ? sync_node(fd) : __real_fsync(fd);
}

WRAP(int, fdatasync, int fd) {
    return node_of(fd) ? sync_node(fd) : __real_fdatasync(fd);
}

WRAP(int, posix_fadvise, int fd, off_t offset, off_t len, int advice) {
    const node_t *node = node_of(fd);
    if (node && !state.death && offset == 0 && len == 0 && advice == POSIX_FADV_DONTNEED) {
        tb_buf_t bytes = merged(node, false);
        set_cache(node, tb_buf_str(&bytes));
        tb_buf_free(&bytes);
    }
    return __real_posix_fadvise(fd, offset, len, advice);
}

static int truncate_node(node_t *node, off_t size) {
    if (!pass(false))
        return -1;
    shorten(node, (size_t)size);
    return 0;
}

WRAP(int, ftruncate, int fd, off_t size) {
    return node_of(fd) ? truncate_node(node_of(fd), size) : __real_ftruncate(fd, size);
}

WRAP(int, truncate, const char *path, off_t size) {
    if (!is_ours(path))
        return __real_truncate(path, size);
    return find(path)->now ? truncate_node(find(path)->now, size) : fail(ENOENT);
}

/* `to` is NULL to remove the name. */
static int move(entry_t *from, entry_t *to) {
    if (!from->now)
        return fail(ENOENT);
    if (!pass(false))
        return -1;
    if (to)
        to->now = from->now;
    from->now = NULL;
    return 0;
}

WRAP(int, rename, const char *from, const char *to) {
    return is_ours(from) ? move(find(from), find(to)) : __real_rename(from, to);
}

WRAP(int, unlink, const char *path) {
    return is_ours(path) ? move(find(path), NULL) : __real_unlink(path);
}

WRAP(int, mkdir, const char *path, mode_t mode) {
    if (!is_ours(path))
        return __real_mkdir(path, mode);
    if (find(path)->now)
        return fail(EEXIST);
    if (!pass(true))
        return -1;
    create(find(path));
    return 0;
}

WRAP(int, access, const char *path, int mode) {
    if (!is_ours(path))
        return __real_access(path, mode);
    tb_str_t name = tb_str(path);
    char plain[NAME_SIZE];
    tb_str_take_end(&name, "/.");
    tb_str_copy(plain, sizeof plain, name);
    return find(plain)->now ? 0 : fail(ENOENT);
}

WRAP(DIR *, opendir, const char *path) {
    if (!is_ours(path))
        return __real_opendir(path);
    errno = state.death ? EIO : ENOENT;
    if (state.death || !find(path)->now)
        return NULL;
    listing_t *listing = state.listings;
    while (listing->directory && listing < state.listings + LISTINGS_MAX - 1)
        listing++;
    CHECK(!listing->directory, "a directory was left open");
    *listing = (listing_t){.directory = find(path)};
    return (DIR *)listing;
}

static listing_t *listing_of(const DIR *dir) {
    for (size_t i = 0; i < LISTINGS_MAX; i++)
        if (dir == (DIR *)&state.listings[i])
            return &state.listings[i];
    return NULL;
}

WRAP(struct dirent *, readdir, DIR *dir) {
    listing_t *listing = listing_of(dir);
    if (!listing)
        return __real_readdir(dir);
    static struct dirent found;
    while (listing->next < state.entry_count) {
        const entry_t *entry = &state.entries[listing->next++];
        if (entry->now && parent_of(entry) == listing->directory) {
            tb_str_copy(found.d_name, sizeof found.d_name, tb_str(strrchr(entry->path, '/') + 1));
            return &found;
        }
    }
    return NULL;
}

WRAP(int, closedir, DIR *dir) {
    listing_t *listing = listing_of(dir);
    if (!listing)
        return __real_closedir(dir);
    listing->directory = NULL;
    return 0;
}

WRAP(int, stat, const char *path, struct stat *status) {
    if (!is_ours(path))
        return __real_stat(path, status);
    if (state.death || !find(path)->now)
        return fail(state.death ? EIO : ENOENT);
    return fstat(find(path)->now->cache, status);
}

WRAP(int, fstat, int fd, struct stat *status) {
    const int result = __real_fstat(fd, status);
    if (node_of(fd))
        status->st_nlink = state.open[fd].entry->now == node_of(fd);
    return result;
}
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */
