#include "store/checkpoints.h"

#include "core/list.h"
#include "core/log.h"
#include "core/map.h"
#include "history/files.h"
#include "store/checkpoint_file.h"
#include "store/checkpoint_lookup.h"
#include "store/logfile.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

/* While checkpoints cannot be written, appends go on until this many logs wait for one. */
#define PENDING_MAX 16384
/* The lookup file is synced each time that it has taken this many bytes of checkpoints. */
#define LOOKUP_SYNC_STEP ((off_t)(256 * TB_KIB))
#define LOOKUP_READ_STEP (64 * TB_KIB)
#define ANCHOR_SIZE 256

typedef struct {
    tb_checkpoint_entry_t entry;
    tb_link_t link;
} pending_t;

struct tb_checkpoints {
    char dir[PATH_MAX / 2], path[PATH_MAX], lookup_path[PATH_MAX];
    tb_signing_key_t *key;
    bool is_command;

    bool has_loaded; /* Ever. The members down to `indexed` are known only then. */
    bool is_catching_up;
    tb_checkpoint_tail_t tail; /* Without its line. */
    off_t indexed;             /* The lookup file has the entries before this offset. */
    bool has_lookup_failed, is_lookup_stuck; /* Since the last checkpoint. */

    tb_map_t pending_by_log;
    tb_list_t pending;
    size_t pending_count;
};

tb_checkpoints_t *tb_checkpoints_new(const char *dir) {
    tb_checkpoints_t *checkpoints = tb_alloc(sizeof *checkpoints);
    tb_str_copy(checkpoints->dir, sizeof checkpoints->dir, tb_str(dir));
    snprintf(checkpoints->path, sizeof checkpoints->path, "%s/" TB_CHECKPOINTS_FILE, dir);
    snprintf(checkpoints->lookup_path, sizeof checkpoints->lookup_path,
             "%s/" TB_CHECKPOINTS_LOOKUP_FILE, dir);
    tb_list_init(&checkpoints->pending);
    return checkpoints;
}

void tb_checkpoints_set_key(tb_checkpoints_t *checkpoints, tb_signing_key_t *key) {
    tb_signing_key_free(checkpoints->key);
    checkpoints->key = key;
}

/* A key that is new signs at once, so that it vouches for all checkpoints so far. */
static bool lacks_signature(const tb_checkpoints_t *checkpoints) {
    return checkpoints->key && checkpoints->tail.chain.seq > 0 && !checkpoints->tail.is_signed;
}

/* ---- The lookup file ---- */

static tb_hash_t anchor_at(const tb_checkpoints_t *checkpoints, off_t offset) {
    const off_t start = offset > ANCHOR_SIZE ? offset - ANCHOR_SIZE : 0;
    tb_buf_t bytes = {0};
    if (offset > 0)
        tb_checkpoint_file_read(checkpoints->path, start, (size_t)(offset - start), &bytes,
                                &(tb_err_t){0});
    const tb_hash_t hash = tb_sha256(tb_buf_str(&bytes));
    tb_buf_free(&bytes);
    return hash;
}

/* Takes the whole lines at the start of `bytes`, which are those from `checkpoints->indexed` on. */
static bool index_lines(tb_checkpoints_t *checkpoints, tb_checkpoint_lookup_t *lookup,
                        tb_str_t bytes) {
    bool ok = true;
    for (tb_str_t line; ok && tb_str_take_until(&bytes, '\n', &line);) {
        tb_pool_t *pool = tb_pool_new();
        tb_checkpoint_t checkpoint;
        if (!tb_checkpoint_decode(pool, tb_str_skip_bom(line), &checkpoint, &(tb_err_t){0}))
            checkpoint.count = 0;
        for (size_t i = 0; ok && i < checkpoint.count; i++) {
            const tb_checkpoint_entry_t *entry = &checkpoint.entries[i];
            ok = tb_checkpoint_lookup_put(
                lookup, entry->log,
                (tb_entry_place_t){checkpoints->indexed + (entry->text.ptr - line.ptr),
                                   (uint32_t)entry->text.len});
        }
        tb_pool_free(pool);
        checkpoints->indexed += (off_t)line.len + 1;
    }
    return ok;
}

static bool index_step(tb_checkpoints_t *checkpoints, tb_checkpoint_lookup_t *lookup) {
    const off_t before = checkpoints->indexed;
    const size_t sizes[] = {LOOKUP_READ_STEP, TB_CHECKPOINT_LINE_MAX};
    tb_buf_t bytes = {0};
    bool ok = true;
    for (size_t i = 0; ok && i < TB_COUNT(sizes) && checkpoints->indexed == before; i++)
        ok = tb_checkpoint_file_read(checkpoints->path, before, sizes[i], &bytes, &(tb_err_t){0}) &&
             index_lines(checkpoints, lookup, tb_buf_str(&bytes));
    /* A line that is too long is no checkpoint. */
    if (checkpoints->indexed == before && bytes.len == TB_CHECKPOINT_LINE_MAX)
        checkpoints->indexed += (off_t)bytes.len;
    tb_buf_free(&bytes);
    return ok;
}

static bool open_or_create_lookup(tb_checkpoints_t *checkpoints, tb_checkpoint_lookup_t *lookup) {
    if (checkpoints->indexed > 0 &&
        tb_checkpoint_lookup_open(lookup, checkpoints->lookup_path, O_RDWR))
        return true;
    tb_checkpoint_lookup_close(lookup);
    checkpoints->indexed = 0;
    const tb_lookup_header_t header = {.anchor = anchor_at(checkpoints, 0),
                                       .newest = checkpoints->tail.chain};
    return tb_checkpoint_lookup_create(checkpoints->lookup_path, &header) &&
           tb_checkpoint_lookup_open(lookup, checkpoints->lookup_path, O_RDWR);
}

/* A failure is no error: what the lookup file lacks is searched for in the checkpoints. */
bool tb_checkpoints_update_lookup(tb_checkpoints_t *checkpoints) {
    if (checkpoints->indexed >= checkpoints->tail.size || checkpoints->is_lookup_stuck)
        return false;
    tb_checkpoint_lookup_t lookup = {.fd = -1};
    bool ok = open_or_create_lookup(checkpoints, &lookup);
    const off_t before = checkpoints->indexed;
    ok = ok && index_step(checkpoints, &lookup);
    if (ok && checkpoints->indexed - lookup.header.covered >= LOOKUP_SYNC_STEP) {
        ok = fdatasync(lookup.fd) == 0;
        lookup.header.covered = checkpoints->indexed;
        lookup.header.anchor = anchor_at(checkpoints, checkpoints->indexed);
    }
    lookup.header.newest = checkpoints->tail.chain;
    ok = ok && tb_checkpoint_lookup_write_header(&lookup);
    tb_checkpoint_lookup_close(&lookup);
    if (!ok)
        checkpoints->indexed = 0;
    /* After a failure in a file that was there before, it is worth making a new one. */
    checkpoints->is_lookup_stuck =
        ok ? checkpoints->indexed == before : before == 0 || checkpoints->has_lookup_failed;
    checkpoints->has_lookup_failed |= !ok;
    return !checkpoints->is_lookup_stuck && checkpoints->indexed < checkpoints->tail.size;
}

static bool look_up(const tb_checkpoints_t *checkpoints, const char *log,
                    tb_checkpoint_entry_t *entry) {
    tb_checkpoint_lookup_t lookup;
    tb_entry_place_t place;
    bool ok = tb_checkpoint_lookup_open(&lookup, checkpoints->lookup_path, O_RDONLY) &&
              tb_checkpoint_lookup_get(&lookup, log, &place);
    tb_checkpoint_lookup_close(&lookup);
    if (!ok || place.len == 0)
        return ok;
    tb_buf_t text = {0};
    tb_checkpoint_entry_t found;
    ok = place.len <= TB_CHECKPOINT_ENTRY_MAX &&
         tb_checkpoint_file_read(checkpoints->path, place.offset, place.len, &text,
                                 &(tb_err_t){0}) &&
         tb_checkpoint_entry_decode(tb_buf_str(&text), &found) && strcmp(found.log, log) == 0;
    tb_buf_free(&text);
    if (ok)
        *entry = found;
    return ok;
}

/* ---- Loading ---- */

/* If checkpoints have gone, the chain goes on from the newest one that was written. The gap then
 * stays for "tightbeam verify" to find. */
static void keep_gap(tb_checkpoints_t *checkpoints, const tb_chain_t *newest) {
    tb_chain_t *chain = &checkpoints->tail.chain;
    if (newest->seq == 0 || newest->seq < chain->seq ||
        strcmp(newest->hash.hex, chain->hash.hex) == 0)
        return;
    tb_log(TB_WARN,
           "%s no longer ends with checkpoint %" PRIu64
           ", so it was cut, replaced or removed; run \"tightbeam verify\"",
           checkpoints->path, newest->seq);
    *chain = *newest;
    checkpoints->tail.state = TB_CHECKPOINT_CATCHING_UP;
    checkpoints->is_catching_up = true;
}

/* Reads the end of the file, unless the file is as we left it. */
static bool load(tb_checkpoints_t *checkpoints, tb_err_t *err) {
    struct stat status = {0};
    if (checkpoints->has_loaded && (stat(checkpoints->path, &status) == 0 || errno == ENOENT) &&
        status.st_size == checkpoints->tail.size)
        return true;
    tb_checkpoint_tail_t tail;
    const bool ok = tb_checkpoint_file_read_tail(checkpoints->path, true, &tail, err);
    tb_buf_free(&tail.line);
    if (!ok)
        return false;
    tb_checkpoint_lookup_t lookup;
    const bool fits =
        tb_checkpoint_lookup_open(&lookup, checkpoints->lookup_path, O_RDONLY) &&
        lookup.header.covered > 0 && lookup.header.covered <= tail.size &&
        strcmp(anchor_at(checkpoints, lookup.header.covered).hex, lookup.header.anchor.hex) == 0;
    tb_checkpoint_lookup_close(&lookup);
    const tb_chain_t newest =
        checkpoints->has_loaded ? checkpoints->tail.chain : lookup.header.newest;
    if (!checkpoints->has_loaded)
        checkpoints->is_catching_up = tail.state != TB_CHECKPOINT_STOPPED;
    /* A new history gets a checkpoint before its first line, as one that was stopped does. */
    if (tail.chain.seq == 0)
        tail.state = TB_CHECKPOINT_STOPPED;
    checkpoints->has_loaded = true;
    checkpoints->tail = tail;
    checkpoints->indexed = fits ? lookup.header.covered : 0;
    keep_gap(checkpoints, &newest);
    return true;
}

bool tb_checkpoints_find(tb_checkpoints_t *checkpoints, const char *log,
                         tb_checkpoint_entry_t *entry, tb_err_t *err) {
    const pending_t *pending = tb_map_get(&checkpoints->pending_by_log, log);
    *entry = pending ? pending->entry : (tb_checkpoint_entry_t){0};
    if (pending)
        return true;
    if (!load(checkpoints, err))
        return false;
    if (checkpoints->indexed > 0 && !look_up(checkpoints, log, entry))
        checkpoints->indexed = 0;
    const bool ok = tb_checkpoint_file_search(checkpoints->path, checkpoints->indexed,
                                              checkpoints->tail.size, log, entry, err);
    entry->text = TB_STR("");
    return ok;
}

/* ---- Writing ---- */

static tb_checkpoint_state_t running_state(const tb_checkpoints_t *checkpoints) {
    return checkpoints->is_catching_up ? TB_CHECKPOINT_CATCHING_UP : TB_CHECKPOINT_RUNNING;
}

static bool write_line(tb_checkpoints_t *checkpoints, tb_checkpoint_state_t state,
                       const tb_checkpoint_entry_t *entries, size_t count, tb_err_t *err) {
    tb_buf_t line = {0};
    tb_chain_t chain = checkpoints->tail.chain;
    tb_buf_puts(&line, checkpoints->tail.lacks_newline ? "\n" : "");
    tb_checkpoint_encode(&line, &chain, tb_clock_utc(), state, entries, count, checkpoints->key);
    const bool ok = tb_checkpoint_file_append(checkpoints->path, checkpoints->tail.size,
                                              tb_buf_str(&line), err);
    if (ok) {
        checkpoints->tail =
            (tb_checkpoint_tail_t){.chain = chain,
                                   .state = state,
                                   .is_signed = checkpoints->key != NULL,
                                   .size = checkpoints->tail.size + (off_t)line.len};
        checkpoints->has_lookup_failed = checkpoints->is_lookup_stuck = false;
        tb_checkpoints_update_lookup(checkpoints);
    }
    tb_buf_free(&line);
    return ok;
}

static void drop_pending(tb_checkpoints_t *checkpoints, size_t count) {
    TB_LIST_EACH (link, &checkpoints->pending) {
        if (count-- == 0)
            return;
        pending_t *pending = TB_OWNER(link, pending_t, link);
        tb_list_remove(link);
        tb_map_remove(&checkpoints->pending_by_log, pending);
        checkpoints->pending_count--;
        free(pending);
    }
}

/* Only the last line gets `state`, since until then some entries are missing. */
static bool write_pending(tb_checkpoints_t *checkpoints, tb_checkpoint_state_t state,
                          tb_err_t *err) {
    bool ok = true;
    while (ok && (checkpoints->pending_count > 0 || checkpoints->tail.state != state ||
                  lacks_signature(checkpoints))) {
        const bool is_last = checkpoints->pending_count <= TB_CHECKPOINT_ENTRIES_MAX;
        const size_t count = is_last ? checkpoints->pending_count : TB_CHECKPOINT_ENTRIES_MAX;
        tb_checkpoint_entry_t *entries = tb_alloc((count + 1) * sizeof *entries);
        const tb_link_t *link = tb_list_first(&checkpoints->pending);
        for (size_t i = 0; i < count; i++, link = tb_list_next(&checkpoints->pending, link))
            entries[i] = TB_OWNER(link, pending_t, link)->entry;
        const tb_checkpoint_state_t so_far = checkpoints->tail.state == TB_CHECKPOINT_CATCHING_UP
                                                 ? TB_CHECKPOINT_CATCHING_UP
                                                 : running_state(checkpoints);
        ok = write_line(checkpoints, is_last ? state : so_far, entries, count, err);
        if (ok)
            drop_pending(checkpoints, count);
        free(entries);
    }
    return ok;
}

bool tb_checkpoints_has_pending(const tb_checkpoints_t *checkpoints) {
    return checkpoints->pending_count > 0 || lacks_signature(checkpoints) ||
           (checkpoints->has_loaded && checkpoints->tail.state != running_state(checkpoints));
}

bool tb_checkpoints_write(tb_checkpoints_t *checkpoints, tb_err_t *err) {
    return load(checkpoints, err) && write_pending(checkpoints, running_state(checkpoints), err);
}

bool tb_checkpoints_prepare(tb_checkpoints_t *checkpoints, tb_err_t *err) {
    if (!checkpoints->has_loaded && !load(checkpoints, err))
        return false;
    return (checkpoints->tail.state != TB_CHECKPOINT_STOPPED &&
            checkpoints->pending_count < PENDING_MAX) ||
           tb_checkpoints_write(checkpoints, err);
}

static tb_checkpoint_entry_t *need_pending(tb_checkpoints_t *checkpoints, const char *log) {
    pending_t *pending = tb_map_get(&checkpoints->pending_by_log, log);
    if (!pending) {
        pending = tb_alloc(sizeof *pending);
        tb_str_copy(pending->entry.log, sizeof pending->entry.log, tb_str(log));
        tb_map_add(&checkpoints->pending_by_log, pending);
        tb_list_append(&checkpoints->pending, &pending->link);
        checkpoints->pending_count++;
    }
    return &pending->entry;
}

void tb_checkpoints_note_append(tb_checkpoints_t *checkpoints, const char *log,
                                const tb_log_tip_t *tip) {
    tb_checkpoint_entry_t *entry = need_pending(checkpoints, log);
    entry->tip = *tip;
    entry->is_torn = false;
}

void tb_checkpoints_note_unknown_lines(tb_checkpoints_t *checkpoints, const char *log,
                                       const tb_log_tip_t *tip, bool is_torn) {
    tb_checkpoint_entry_t *entry = need_pending(checkpoints, log);
    entry->tip = *tip;
    entry->is_torn = is_torn && checkpoints->is_catching_up;
    if (entry->event != TB_ENTRY_FOUND)
        entry->event = checkpoints->is_catching_up ? TB_ENTRY_ADOPTED : TB_ENTRY_FOUND;
}

bool tb_checkpoints_record_entries(tb_checkpoints_t *checkpoints,
                                   const tb_checkpoint_entry_t *entries, size_t count,
                                   tb_err_t *err) {
    bool ok = tb_checkpoints_write(checkpoints, err);
    for (size_t done = 0; ok && done < count; done += TB_CHECKPOINT_ENTRIES_MAX) {
        const size_t left = count - done;
        ok = write_line(checkpoints, running_state(checkpoints), entries + done,
                        left < TB_CHECKPOINT_ENTRIES_MAX ? left : TB_CHECKPOINT_ENTRIES_MAX, err);
    }
    return ok;
}

static bool read_tip(const tb_checkpoints_t *checkpoints, tb_checkpoint_entry_t *entry,
                     tb_err_t *err) {
    char path[PATH_MAX];
    tb_log_path(path, checkpoints->dir, entry->log);
    tb_logfile_t *file = tb_logfile_new(path);
    const tb_log_status_t status = tb_logfile_inspect_whole(file, &entry->is_torn, err);
    entry->tip = tb_logfile_tip(file);
    tb_logfile_free(file);
    return status == TB_LOG_DONE;
}

bool tb_checkpoints_record(tb_checkpoints_t *checkpoints, const char *log, tb_entry_event_t event,
                           tb_err_t *err) {
    tb_checkpoint_entry_t entry = {.event = event};
    tb_str_copy(entry.log, sizeof entry.log, tb_str(log));
    return (event == TB_ENTRY_ERASED || read_tip(checkpoints, &entry, err)) &&
           tb_checkpoints_record_entries(checkpoints, &entry, 1, err);
}

bool tb_checkpoints_is_catching_up(const tb_checkpoints_t *checkpoints) {
    return checkpoints->is_catching_up;
}

void tb_checkpoints_set_catching_up(tb_checkpoints_t *checkpoints, bool is_catching_up) {
    checkpoints->is_catching_up = is_catching_up;
}

/* ---- Opening and closing ---- */

static bool load_key(tb_checkpoints_t *checkpoints, const char *key_file, tb_err_t *err) {
    tb_buf_t pem = {0};
    checkpoints->key = tb_signing_key_load(key_file, &pem, err);
    tb_buf_wipe(&pem);
    return checkpoints->key != NULL;
}

tb_checkpoints_t *tb_checkpoints_open(const char *dir, const char *key_file, tb_err_t *err) {
    tb_checkpoints_t *checkpoints = tb_checkpoints_new(dir);
    checkpoints->is_command = true;
    if ((!key_file[0] || load_key(checkpoints, key_file, err)) && load(checkpoints, err))
        return checkpoints;
    tb_checkpoints_close(checkpoints);
    return NULL;
}

/* The instance must still be able to write after root has run a command. */
static void give_files_to_owner(const tb_checkpoints_t *checkpoints) {
    struct stat dir;
    if (geteuid() != 0 || stat(checkpoints->dir, &dir) != 0)
        return;
    char torn[PATH_MAX + sizeof TB_TORN_SUFFIX];
    snprintf(torn, sizeof torn, "%s" TB_TORN_SUFFIX, checkpoints->path);
    const char *const paths[] = {checkpoints->path, checkpoints->lookup_path, torn};
    for (size_t i = 0; i < TB_COUNT(paths); i++) {
        struct stat file;
        if (lstat(paths[i], &file) == 0 && file.st_uid == 0 && file.st_nlink == 1 &&
            lchown(paths[i], dir.st_uid, dir.st_gid) != 0)
            tb_log(TB_WARN, "cannot give %s to the owner of its directory; run chown", paths[i]);
    }
}

void tb_checkpoints_close(tb_checkpoints_t *checkpoints) {
    if (!checkpoints)
        return;
    tb_err_t err;
    if (checkpoints->has_loaded &&
        (checkpoints->pending_count > 0 || checkpoints->tail.chain.seq > 0) &&
        !(load(checkpoints, &err) &&
          write_pending(checkpoints,
                        checkpoints->is_catching_up ? TB_CHECKPOINT_CATCHING_UP
                                                    : TB_CHECKPOINT_STOPPED,
                        &err)))
        tb_log(TB_WARN, "%s; the next start writes the last checkpoint", err.text);
    if (checkpoints->is_command)
        give_files_to_owner(checkpoints);
    drop_pending(checkpoints, checkpoints->pending_count);
    tb_signing_key_free(checkpoints->key);
    free(checkpoints);
}
