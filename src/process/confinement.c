#include "process/confinement.h"

#include "conf/roots.h"
#include "conf/secret_dir.h"
#include "core/file.h"
#include "core/log.h"
#include "process/landlock.h"
#include "process/sandbox.h"

#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <openssl/ssl.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define NSSWITCH "/etc/nsswitch.conf"
#define NSSWITCH_MAX (64 * TB_KIB)

/* The C library opens these again for each look-up, or whenever they have changed. */
static const char *const look_up_files[] = {"/etc/resolv.conf", "/etc/hosts"};
/* It, or one of its modules, needs these only as they were at the start. */
static const char *const look_up_settings[] = {NSSWITCH, "/etc/host.conf", "/etc/gai.conf",
                                               "/etc/mdns.allow"};

typedef struct {
    dev_t device;
    ino_t inode;
} file_id_t;

static struct {
    bool has_landlock, is_outdated;
    int rules;
    int error;        /* The errno of a grant that failed. */
    tb_buf_t granted; /* Of file_id_t. A grant keeps the inode's number from being used again. */
    bool is_dir_granted_whole;
    uint64_t dir_stamp, system_stamp;
} state;

/* ---- The process's own files ---- */

typedef void visit_t(const char *path);

static bool join(char path[PATH_MAX], const char *dir, const char *name) {
    return snprintf(path, PATH_MAX, "%s/%s", dir, name) < PATH_MAX;
}

static void each_file_of(const char *dir, const char *const *names, visit_t *visit) {
    char path[PATH_MAX];
    visit(dir);
    for (; *names; names++)
        if (join(path, dir, *names))
            visit(path);
}

static void each_subdir_file(const tb_own_files_t *own, visit_t *visit) {
    visit(own->dir);
    DIR *listing = opendir(own->dir);
    if (!listing)
        return;
    char path[PATH_MAX];
    struct stat status;
    for (const struct dirent *entry; (entry = readdir(listing));)
        if (!tb_is_system_entry(entry->d_name) && join(path, own->dir, entry->d_name) &&
            stat(path, &status) == 0 && S_ISDIR(status.st_mode))
            each_file_of(path, own->names, visit);
    closedir(listing);
}

/* Each file is visited by itself, because it may be a link that leads out of its directory. */
static void each_needed_path(const tb_own_files_t *own, visit_t *visit) {
    if (own->has_subdirs)
        each_subdir_file(own, visit);
    else if (own->dir)
        each_file_of(own->dir, own->names, visit);
    for (size_t i = 0; i < TB_COUNT(own->files); i++)
        if (own->files[i] && own->files[i][0])
            visit(own->files[i]);
    for (size_t i = 0; i < TB_COUNT(look_up_files); i++)
        visit(look_up_files[i]);
}

/* Whether a grant of the whole directory would cover something else, such as another model's
 * directory, or the configuration. A link does not count, since the grant does not follow it. */
/* NOLINTNEXTLINE(misc-no-recursion): one level deep, into the directory of an MCP server. */
static bool holds_more(const tb_own_files_t *own, bool counts_files) {
    DIR *listing = opendir(own->dir);
    if (!listing)
        return errno == EACCES;
    bool found = false;
    for (const struct dirent *entry; !found && (entry = readdir(listing));) {
        char path[PATH_MAX];
        struct stat status;
        if (tb_is_system_entry(entry->d_name) || !join(path, own->dir, entry->d_name) ||
            lstat(path, &status) != 0)
            continue;
        if (S_ISDIR(status.st_mode))
            found = !own->has_subdirs ||
                    holds_more(&(tb_own_files_t){.dir = path, .names = own->names}, counts_files);
        else if (counts_files && S_ISREG(status.st_mode))
            found = !tb_str_is_one_of(tb_str(entry->d_name), own->names);
    }
    closedir(listing);
    return found;
}

/* ---- Stamps, which change when a file is written or replaced ---- */

static void add_to_stamp(void *ctx, const char *path) {
    uint64_t *stamp = ctx;
    struct stat status;
    if (path && stat(path, &status) == 0)
        *stamp = *stamp * 31 + status.st_ino + (uint64_t)status.st_mtim.tv_sec * 1000000000 +
                 (uint64_t)status.st_mtim.tv_nsec;
}

static uint64_t stamp_of(const char *path) {
    uint64_t stamp = 0;
    add_to_stamp(&stamp, path);
    return stamp;
}

static uint64_t system_stamp(void) {
    uint64_t stamp = stamp_of(NSSWITCH);
    add_to_stamp(&stamp, tb_roots_bundle());
    tb_roots_each_dir(add_to_stamp, &stamp);
    return stamp;
}

/* ---- Entering ---- */

/* Loads the C library's modules for host names, which it would load only at the first look-up.
 * Returns whether one of them may ask a service over a unix socket, as "resolve" and "mdns" do. */
static bool load_look_up_modules(void) {
    static const char *const built_in[] = {"files", "dns", NULL}; /* Since glibc 2.34. */
    tb_buf_t text = {0};
    tb_file_read(NSSWITCH, NSSWITCH_MAX, &text, &(tb_err_t){0});
    bool needs_sockets = false;
    tb_str_t rest = tb_buf_str(&text);
    for (tb_str_t line; tb_str_next_line(&rest, &line);) {
        char words[1024], *place;
        tb_str_copy(words, sizeof words, line);
        words[strcspn(words, "#")] = '\0';
        const char *word = strtok_r(words, ": \t", &place);
        if (!word || strcmp(word, "hosts") != 0)
            continue;
        /* An action, such as [NOTFOUND=return], is the name of no library. */
        while ((word = strtok_r(NULL, ": \t[]", &place))) {
            char library[NAME_MAX];
            snprintf(library, sizeof library, "libnss_%s.so.2", word);
            if (!tb_str_is_one_of(tb_str(word), built_in) && dlopen(library, RTLD_LAZY) &&
                strcmp(word, "myhostname") != 0)
                needs_sockets = true;
        }
    }
    tb_buf_free(&text);
    return needs_sockets;
}

/* A path that cannot be opened is left out. Whoever reads it later reports the cause. */
static bool grant_path(const char *path, file_id_t *id) {
    const int fd = open(path, O_PATH | O_CLOEXEC);
    struct stat status;
    const bool is_open = fd >= 0 && fstat(fd, &status) == 0;
    /* EBADFD is for a pipe or the like, which needs no grant. */
    if (is_open &&
        !tb_landlock_grant(state.rules, fd,
                           S_ISDIR(status.st_mode) ? TB_GRANT_LISTING : TB_GRANT_FILE) &&
        errno != EBADFD)
        state.error = errno;
    if (is_open && id)
        *id = (file_id_t){status.st_dev, status.st_ino};
    tb_close(fd);
    return is_open;
}

static void grant_and_remember(const char *path) {
    file_id_t id;
    if (grant_path(path, &id))
        tb_buf_add(&state.granted, TB_BYTES_OF(id));
}

static void grant_root(void *unused, const char *path) {
    (void)unused;
    grant_path(path, NULL);
}

static void grant_whole(const char *dir) {
    if (!tb_landlock_grant_dir(state.rules, dir, TB_GRANT_READING))
        state.error = errno;
}

static bool was_granted(const struct stat *status) {
    const file_id_t *ids = (const file_id_t *)state.granted.data;
    for (size_t i = 0; i < state.granted.len / sizeof *ids; i++)
        if (ids[i].device == status->st_dev && ids[i].inode == status->st_ino)
            return true;
    return false;
}

/* Only for a granted file, so that one which was replaced a moment ago is not taken for a fault. */
static void try_path(const char *path) {
    struct stat status;
    if (stat(path, &status) != 0 || !S_ISREG(status.st_mode) || !was_granted(&status) ||
        access(path, R_OK) != 0)
        return;
    const int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0 && errno == EACCES && stat(path, &status) == 0 && was_granted(&status)) {
        if (state.has_landlock)
            tb_log(
                TB_WARN,
                "Landlock would refuse %s, as it does on some shared mounts, so this process can "
                "read all that its user can; move the file to a local file system",
                path);
        state.has_landlock = false;
    }
    tb_close(fd);
}

static void *try_rules_in_thread(void *own) {
    if (tb_landlock_enter(state.rules))
        each_needed_path(own, try_path);
    return NULL;
}

/* On some mounts, such as those of Docker Desktop and WSL, Landlock refuses even what it has
 * granted. Its rules cannot be undone, so they are tried in a thread that then ends. */
static bool rules_work(const tb_own_files_t *own) {
    pthread_t thread;
    if (pthread_create(&thread, NULL, try_rules_in_thread, (void *)own) == 0)
        pthread_join(thread, NULL);
    return state.has_landlock;
}

static bool keep_to_files(const tb_own_files_t *own, tb_err_t *err) {
    if ((state.rules = tb_landlock_new()) < 0)
        return tb_fail_errno(err, "cannot make Landlock's rules");
    state.dir_stamp = stamp_of(own->dir);
    each_needed_path(own, grant_and_remember);
    state.is_dir_granted_whole = state.dir_stamp && !holds_more(own, true);
    if (state.is_dir_granted_whole)
        grant_whole(own->dir);
    for (size_t i = 0; i < TB_COUNT(look_up_settings); i++)
        grant_path(look_up_settings[i], NULL);
    tb_roots_each_dir(grant_root, NULL);
    tb_roots_each_file(grant_root, NULL);
#ifdef TB_SANITIZE
    /* For the leak check, and the symbols in a report. */
    grant_whole("/proc");
    grant_whole("/usr/lib");
    grant_path("/proc/self/exe", NULL);
#endif
    errno = state.error;
    const bool ok = (!state.error && (!rules_work(own) || tb_landlock_enter(state.rules))) ||
                    tb_fail_errno(err, "cannot have Landlock keep this process to its own files");
    tb_close(state.rules);
    return ok;
}

bool tb_confinement_enter(const tb_own_files_t *own, tb_err_t *err) {
    state.has_landlock = tb_landlock_is_available();
    state.system_stamp = system_stamp();
    /* OpenSSL's configuration may name further files and modules. */
    OPENSSL_init_ssl(OPENSSL_INIT_LOAD_CONFIG, NULL);
    const bool needs_unix_sockets = load_look_up_modules() || own->needs_unix_sockets;
    return (!state.has_landlock || keep_to_files(own, err)) &&
           tb_sandbox_enter_as_caller(needs_unix_sockets, own->accepts_connections, err);
}

/* ---- Noticing a change ---- */

static void note_outdated(const char *what, const char *change) {
    if (!state.is_outdated)
        tb_log(TB_INFO, "making way for a new process, because %s %s", what, change);
    state.is_outdated = true;
}

/* If a granted file is refused, its mode is the cause, and a new process would not help. */
static void check_path(const char *path) {
    struct stat status;
    if (stat(path, &status) != 0 || was_granted(&status))
        return;
    const int fd = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
    if (fd < 0 && errno == EACCES)
        note_outdated(path, "is new, and this one may not read it");
    tb_close(fd);
}

/* A new file does not count, since each key that is replaced by rename is one for a moment. */
static void check_for_nested_dir(const tb_own_files_t *own) {
    const uint64_t stamp = stamp_of(own->dir);
    if (stamp != state.dir_stamp && holds_more(own, false))
        note_outdated(own->dir, "has a new directory in it, which this one could read");
    state.dir_stamp = stamp;
}

bool tb_confinement_is_outdated(const tb_own_files_t *own) {
    if (!state.has_landlock || state.is_outdated)
        return state.is_outdated;
    each_needed_path(own, check_path);
    if (state.is_dir_granted_whole)
        check_for_nested_dir(own);
    if (system_stamp() != state.system_stamp)
        note_outdated(NSSWITCH " or the system's certificate authorities", "have changed");
    return state.is_outdated;
}
