/* The engine's view of the inbox's file (store/inbox_db.h): entries by kind and id.
 *
 * Changes are collected, and go to the host as one numbered write at the next tick. So the disk
 * never has half of what one event changed. Whatever must not happen before a change is on disk (an
 * acknowledgement, a delivery, a reply) takes a mark, and waits until that mark is synced. */
#pragma once

#include "history/message_json.h"
#include "inbox/arrival.h"

typedef struct tb_inbox_file tb_inbox_file_t;

typedef enum {
    TB_STORED_AGENT, /* An agent of a client has subscribed at some time. */
    TB_STORED_SEEN,
    TB_STORED_CHAT,
    TB_STORED_REPLY,
    TB_STORED_MESSAGE,
    TB_STORED_PROGRESS,
    TB_STORED_POSTED, /* How much of a reply is posted. */
} tb_stored_kind_t;

/* What the host does with the file. Both borrow their text, and are answered later. */
typedef struct {
    void (*write)(uint64_t number, tb_str_t changes); /* With tb_channels_synced. */
    void (*fetch)(tb_str_t key);                      /* With tb_channels_fetched. */
} tb_inbox_file_ops_t;

tb_inbox_file_t *tb_inbox_file_new(tb_host_t *host, const tb_inbox_file_ops_t *ops);
void tb_inbox_file_free(tb_inbox_file_t *file); /* Writes what has been collected. */

/* ---- Writing ---- */

/* Begins an entry, which replaces any of that kind and id, and returns its open JSON object. The
 * caller may add members, and then ends the entry. `arrival` may be NULL. */
tb_buf_t *tb_inbox_file_begin_entry(tb_inbox_file_t *file, tb_stored_kind_t kind, const tb_id_t *id,
                                    const tb_arrival_t *arrival);
void tb_inbox_file_end_entry(tb_inbox_file_t *file);
void tb_inbox_file_erase(tb_inbox_file_t *file, tb_stored_kind_t kind, const tb_id_t *id);
void tb_inbox_file_flush(tb_inbox_file_t *file);
/* The write with this number, and all earlier writes, are on disk. */
void tb_inbox_file_synced(tb_inbox_file_t *file, uint64_t number);

/* Drops the changes that are not stored, which then count as synced. */
void tb_inbox_file_forget(tb_inbox_file_t *file);

/* A mark for all the changes so far. */
uint64_t tb_inbox_file_mark(const tb_inbox_file_t *file);
bool tb_inbox_file_has_synced(const tb_inbox_file_t *file, uint64_t mark);
/* True if so many writes are waiting for the disk that no more should be caused. */
bool tb_inbox_file_is_backlogged(const tb_inbox_file_t *file);
size_t tb_inbox_file_unsynced_bytes(const tb_inbox_file_t *file);

/* ---- Reading ---- */

typedef struct {
    tb_stored_kind_t kind;
    tb_id_t id;
    tb_arrival_t arrival; /* Empty for the kinds that have none. */
    tb_source_t source;   /* The entry's object. */
} tb_stored_entry_t;

/* Calls `restore` for each entry of a known kind. If that returns false, having filled
 * `source.err`, the entry is reported in the process log. */
void tb_inbox_file_read(const tb_inbox_file_t *file, tb_str_t changes,
                        bool (*restore)(void *ctx, const tb_stored_entry_t *entry), void *ctx);
/* For an entry that came without its large content, or whose content was not kept. */
void tb_inbox_file_fetch(const tb_inbox_file_t *file, tb_stored_kind_t kind, const tb_id_t *id);
/* As tb_inbox_file_read, for the one entry that was fetched. */
void tb_inbox_file_read_fetched(const tb_inbox_file_t *file, tb_str_t key, tb_str_t value,
                                bool (*take)(void *ctx, const tb_stored_entry_t *entry), void *ctx);
