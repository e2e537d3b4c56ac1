#include "store/answer_scan.h"

#include "core/file.h"
#include "core/log.h"
#include "history/line_reader.h"
#include "store/answer_line.h"
#include "store/history_walk.h"
#include "json/json.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>

#define STEP TB_MIB
#define ENTRY_COST (32 * TB_KIB) /* So that a step does not open many files either. */

struct tb_answer_scan {
    const char *dir;
    tb_history_walk_t walk;
    /* The log that is being read, if `reader.fd` is open. */
    char name[TB_CONVERSATION_SIZE], path[PATH_MAX];
    tb_line_reader_t reader;
    bool is_relayed;
};

static void warn(const tb_err_t *err) {
    tb_log(TB_WARN, "%s; requests that carry the answers there will start new conversations",
           err->text);
}

static void warn_unless_missing(const char *path) {
    if (errno == ENOENT)
        return;
    tb_err_t err;
    tb_err_set_errno(&err, "cannot read %s", path);
    warn(&err);
}

static void open_log(tb_answer_scan_t *scan) {
    tb_log_path(scan->path, scan->dir, scan->name);
    scan->is_relayed = false;
    scan->reader = (tb_line_reader_t){.fd = open(scan->path, O_RDONLY | O_CLOEXEC | O_NONBLOCK),
                                      .path = scan->path};
    if (scan->reader.fd < 0)
        warn_unless_missing(scan->path);
}

static void close_log(tb_answer_scan_t *scan) {
    tb_line_reader_free(&scan->reader);
    tb_close(scan->reader.fd);
    scan->reader.fd = -1;
}

tb_answer_scan_t *tb_answer_scan_new(const char *dir) {
    tb_answer_scan_t *scan = tb_alloc(sizeof *scan);
    scan->dir = dir;
    scan->reader.fd = -1;
    return scan;
}

void tb_answer_scan_free(tb_answer_scan_t *scan) {
    if (!scan)
        return;
    close_log(scan);
    tb_history_walk_clear(&scan->walk);
    free(scan);
}

/* Opens the next entry if that is a conversation's log. False at the end. */
static bool take_entry(tb_answer_scan_t *scan) {
    const char *entry = "";
    const tb_walk_step_t step = tb_history_walk_step(&scan->walk, scan->dir, &entry);
    if (step == TB_WALK_UNREADABLE)
        warn_unless_missing(scan->walk.path);
    else if (step == TB_WALK_ENTRY && tb_history_walk_conversation(&scan->walk, entry, scan->name))
        open_log(scan);
    return step != TB_WALK_END;
}

/* A conversation belongs to the API that began it, so its first turn tells whether it has keys.
 * False if `line` shows that it has none. */
static bool may_be_relayed(tb_answer_scan_t *scan, tb_str_t line) {
    if (scan->is_relayed)
        return true;
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *root = tb_json_read_stored(pool, line, 1, &(tb_err_t){0});
    const bool is_of_a_turn =
        tb_json_get(root, "role") || tb_str_is(tb_json_get_string(root, "event"), "turn");
    scan->is_relayed = tb_json_get_count(root, "v") > 1;
    tb_pool_free(pool);
    return scan->is_relayed || !is_of_a_turn;
}

/* Returns how many bytes were read. */
static size_t take_line(tb_answer_scan_t *scan, tb_buf_t *out) {
    tb_line_t line = {0};
    tb_err_t err;
    if (!tb_line_reader_next(&scan->reader, &line, &err))
        warn(&err);
    if (line.raw.len > 0 && may_be_relayed(scan, line.text))
        tb_answer_lines_put(out, scan->name, line.text);
    else
        close_log(scan);
    return line.raw.len;
}

bool tb_answer_scan_step(tb_answer_scan_t *scan, tb_buf_t *out) {
    for (size_t done = 0; done < STEP;) {
        if (scan->reader.fd >= 0)
            done += take_line(scan, out);
        else if (take_entry(scan))
            done += ENTRY_COST;
        else
            return false;
    }
    return true;
}

void tb_answer_scan_skip(tb_answer_scan_t *scan, const tb_map_t *conversations) {
    if (tb_map_get(conversations, scan->name))
        close_log(scan);
}
