#include "inbox/file.h"

#include "core/memory_account.h"

#include <stdio.h>
#include <stdlib.h>

#define UNSYNCED_WRITES_MAX 4096
#define CHANGES_DEPTH 5 /* The list, a pair, its message, the message's content, and a block. */

struct tb_inbox_file {
    tb_host_t *host;
    const tb_inbox_file_ops_t *ops;
    tb_buf_t changes; /* Not written yet. */
    /* The numbers of the last write that was sent to the host, and of the last that it synced. */
    uint64_t last_sent, last_synced;
    tb_buf_t sizes;           /* A size_t for each write that is not synced, the oldest first. */
    tb_memory_share_t memory; /* The host keeps those writes. */
};

/* An entry's key is its kind's prefix, followed by its id. */
static const char *const key_prefixes[] = {
    [TB_STORED_AGENT] = "agent/",   [TB_STORED_SEEN] = "seen/",
    [TB_STORED_CHAT] = "chat/",     [TB_STORED_MESSAGE] = "message/",
    [TB_STORED_REPLY] = "reply/",   [TB_STORED_PROGRESS] = "progress/",
    [TB_STORED_POSTED] = "posted/",
};

tb_inbox_file_t *tb_inbox_file_new(tb_host_t *host, const tb_inbox_file_ops_t *ops) {
    tb_inbox_file_t *file = tb_alloc(sizeof *file);
    *file = (tb_inbox_file_t){.host = host, .ops = ops, .memory.use = TB_MEMORY_INBOX};
    return file;
}

void tb_inbox_file_free(tb_inbox_file_t *file) {
    tb_inbox_file_flush(file);
    tb_memory_set(&file->memory, 0);
    tb_buf_free(&file->sizes);
    free(file);
}

typedef struct {
    char text[2 * sizeof(tb_id_t)];
} entry_key_t;

static entry_key_t key_of(tb_stored_kind_t kind, const tb_id_t *id) {
    entry_key_t key;
    snprintf(key.text, sizeof key.text, "%s%s", key_prefixes[kind], id->hex);
    return key;
}

/* ---- Writing ---- */

static tb_buf_t *begin_change(tb_inbox_file_t *file, tb_stored_kind_t kind, const tb_id_t *id) {
    tb_buf_t *out = &file->changes;
    const entry_key_t key = key_of(kind, id);
    if (out->len == 0)
        tb_json_open_array(out, NULL);
    tb_json_open_array(out, NULL);
    tb_json_add_cstring(out, NULL, key.text);
    tb_host_wake_soon(file->host);
    return out;
}

tb_buf_t *tb_inbox_file_begin_entry(tb_inbox_file_t *file, tb_stored_kind_t kind, const tb_id_t *id,
                                    const tb_arrival_t *arrival) {
    tb_buf_t *out = begin_change(file, kind, id);
    tb_json_open_object(out, NULL);
    tb_json_add_int(out, "time", arrival ? arrival->time : tb_host_utc(file->host));
    if (arrival) {
        tb_json_add_string(out, "channel", arrival->channel);
        tb_json_add_string(out, "chat", arrival->ref.chat);
        tb_json_add_string(out, "message_id", arrival->ref.message_id);
    }
    return out;
}

void tb_inbox_file_end_entry(tb_inbox_file_t *file) {
    tb_json_close_object(&file->changes);
    tb_json_close_array(&file->changes);
}

void tb_inbox_file_erase(tb_inbox_file_t *file, tb_stored_kind_t kind, const tb_id_t *id) {
    tb_buf_t *out = begin_change(file, kind, id);
    tb_json_add_null(out, NULL);
    tb_json_close_array(out);
}

void tb_inbox_file_flush(tb_inbox_file_t *file) {
    if (file->changes.len == 0)
        return;
    tb_json_close_array(&file->changes);
    tb_buf_add(&file->sizes, TB_BYTES_OF(file->changes.len));
    tb_memory_set(&file->memory, file->memory.bytes + file->changes.len);
    file->ops->write(++file->last_sent, tb_buf_str(&file->changes));
    tb_buf_free(&file->changes);
}

void tb_inbox_file_synced(tb_inbox_file_t *file, uint64_t number) {
    for (size_t size; file->last_synced < number; file->last_synced++) {
        memcpy(&size, file->sizes.data, sizeof size);
        tb_buf_consume(&file->sizes, sizeof size);
        tb_memory_set(&file->memory, file->memory.bytes - size);
    }
    tb_host_wake_soon(file->host);
}

void tb_inbox_file_forget(tb_inbox_file_t *file) {
    const uint64_t mark = tb_inbox_file_mark(file);
    tb_inbox_file_synced(file, file->last_sent);
    tb_buf_free(&file->changes);
    file->last_sent = file->last_synced = mark;
}

uint64_t tb_inbox_file_mark(const tb_inbox_file_t *file) {
    return file->last_sent + (file->changes.len > 0);
}

bool tb_inbox_file_has_synced(const tb_inbox_file_t *file, uint64_t mark) {
    return mark <= file->last_synced;
}

bool tb_inbox_file_is_backlogged(const tb_inbox_file_t *file) {
    return file->last_sent - file->last_synced >= UNSYNCED_WRITES_MAX;
}

size_t tb_inbox_file_unsynced_bytes(const tb_inbox_file_t *file) {
    return file->memory.bytes + file->changes.len;
}

/* ---- Reading ---- */

static tb_arrival_t read_arrival(const tb_source_t *source) {
    return (tb_arrival_t){tb_source_text(source, "channel"),
                          {tb_source_text(source, "chat"), tb_source_text(source, "message_id")},
                          (tb_ms_t)tb_json_get_count(source->json, "time")};
}

/* An entry of a kind that a later version wrote is passed over, and stays in the file. */
static void read_entry(const tb_inbox_file_t *file, tb_str_t key, const tb_json_t *value,
                       bool (*restore)(void *ctx, const tb_stored_entry_t *entry), void *ctx) {
    size_t kind = 0;
    while (kind < TB_COUNT(key_prefixes) && !tb_str_starts(key, key_prefixes[kind]))
        kind++;
    if (kind == TB_COUNT(key_prefixes))
        return;
    tb_err_t err = {"its id is too long"};
    tb_stored_entry_t entry = {(tb_stored_kind_t)kind, .source = {tb_pool_new(), value, &err}};
    entry.arrival = read_arrival(&entry.source);
    const tb_str_t id = tb_str_skip(key, strlen(key_prefixes[kind]));
    if (!tb_str_copy(entry.id.hex, sizeof entry.id.hex, id) || !restore(ctx, &entry))
        tb_log(TB_ERROR, "%s: %.*s cannot be used: %s; correct or remove that entry",
               tb_conf_has_database(tb_host_conf(file->host)) ? "the table inbox" : "inbox.jsonl",
               TB_FMT(key), err.text);
    tb_pool_free(entry.source.pool);
}

void tb_inbox_file_read(const tb_inbox_file_t *file, tb_str_t changes,
                        bool (*restore)(void *ctx, const tb_stored_entry_t *entry), void *ctx) {
    tb_pool_t *pool = tb_pool_new();
    TB_JSON_EACH_ITEM (pair, tb_json_read_stored(pool, changes, CHANGES_DEPTH, &(tb_err_t){0}))
        read_entry(file, pair->first->string, pair->first->next, restore, ctx);
    tb_pool_free(pool);
}

void tb_inbox_file_fetch(const tb_inbox_file_t *file, tb_stored_kind_t kind, const tb_id_t *id) {
    const entry_key_t key = key_of(kind, id);
    file->ops->fetch(tb_str(key.text));
}

void tb_inbox_file_read_fetched(const tb_inbox_file_t *file, tb_str_t key, tb_str_t value,
                                bool (*take)(void *ctx, const tb_stored_entry_t *entry),
                                void *ctx) {
    tb_pool_t *pool = tb_pool_new();
    read_entry(file, key, tb_json_read_stored(pool, value, CHANGES_DEPTH - 2, &(tb_err_t){0}), take,
               ctx);
    tb_pool_free(pool);
}
