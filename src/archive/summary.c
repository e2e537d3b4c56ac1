#include "archive/summary.h"

#include <errno.h>
#include <stdlib.h>

uint64_t tb_history_id_of(const tb_hash_t *hash) {
    char digits[13 + 1];
    tb_str_copy(digits, sizeof digits, tb_str(hash->hex));
    return 1 + strtoull(digits, NULL, 16);
}

uint64_t tb_history_id(const tb_reader_t *reader) {
    tb_err_t err;
    tb_log_view_t *view = tb_reader_open_checkpoints(reader, &err);
    tb_pool_t *pool = tb_pool_new();
    tb_line_t line;
    tb_checkpoint_t first;
    const bool has_one = view && tb_log_view_next_line(view, &line, &err) &&
                         tb_checkpoint_decode(pool, line.text, &first, &err);
    tb_pool_free(pool);
    tb_log_view_close(view);
    return has_one ? tb_history_id_of(&first.chain.hash) : 0;
}

static tb_log_summary_t *find(const tb_summary_t *summary, const char *log) {
    char *found = tb_map_get(&summary->by_log, log);
    return found ? TB_OWNER(found, tb_log_summary_t, log) : NULL;
}

const tb_log_summary_t *tb_summary_find(const tb_summary_t *summary, const char *log) {
    return find(summary, log);
}

static void take_entry(tb_summary_t *summary, const tb_checkpoint_entry_t *entry) {
    tb_log_summary_t *log = find(summary, entry->log);
    if (!log) {
        const size_t size = strlen(entry->log) + 1;
        log = tb_pool_alloc(summary->pool, sizeof *log + size);
        memcpy(log->log, entry->log, size);
        log->next = summary->first;
        summary->first = log;
        tb_map_add(&summary->by_log, log->log);
    }
    log->bytes = (off_t)entry->tip.bytes;
    log->has_started_afresh |= tb_entry_starts_afresh(entry->event);
    log->is_erased = entry->event == TB_ENTRY_ERASED;
    log->was_erased |= log->is_erased;
    log->was_imported = !log->is_erased && (log->was_imported || entry->event == TB_ENTRY_IMPORTED);
}

static void take_line(tb_summary_t *summary, tb_str_t line) {
    tb_pool_t *pool = tb_pool_new();
    tb_checkpoint_t checkpoint;
    if (tb_checkpoint_decode(pool, line, &checkpoint, &(tb_err_t){0})) {
        summary->state = checkpoint.state;
        for (size_t i = 0; i < checkpoint.count; i++)
            take_entry(summary, &checkpoint.entries[i]);
    }
    tb_pool_free(pool);
}

bool tb_summary_read(tb_summary_t *summary, tb_log_view_t *checkpoints, tb_err_t *err) {
    if (!summary->pool)
        summary->pool = tb_pool_new();
    tb_log_view_seek(checkpoints, summary->size, 0);
    for (tb_line_t line; tb_log_view_next_line(checkpoints, &line, err);) {
        if (line.raw.len == 0 || (!line.has_newline && tb_line_is_torn(&line)))
            return true;
        take_line(summary, line.text);
        summary->size += (off_t)line.raw.len;
    }
    return false;
}

bool tb_summary_read_file(tb_summary_t *summary, const tb_reader_t *reader, const char *name,
                          tb_err_t *err) {
    tb_log_view_t *view = tb_reader_open_file(reader, name, err);
    const bool ok = view ? tb_summary_read(summary, view, err) : errno == ENOENT;
    tb_log_view_close(view);
    return ok;
}

void tb_summary_free(tb_summary_t *summary) {
    tb_map_clear(&summary->by_log);
    tb_pool_free(summary->pool);
    *summary = (tb_summary_t){0};
}
