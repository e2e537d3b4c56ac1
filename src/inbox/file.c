#include "history/limits.h"
#include "inbox/state.h"

#include <stdio.h>

/* A message that has been taken, or the newest one of a chat. */
typedef struct {
    tb_id_t id;
    tb_link_t link;
    tb_pool_t *pool; /* Holds the note itself. */
    tb_origin_t origin;
} note_t;

static void review_soon(tb_engine_t *engine) {
    tb_engine_wake_by(engine, engine->host->now());
}

/* ---- Changes ---- */

static tb_buf_t *open_pair(tb_engine_t *engine, const char *kind, const tb_id_t *id) {
    tb_buf_t *out = &engine->mail.changes;
    char key[2 * sizeof *id];
    snprintf(key, sizeof key, "%s/%s", kind, id->hex);
    if (out->len == 0)
        tb_json_open_array(out, NULL);
    tb_json_open_array(out, NULL);
    tb_json_add_cstring(out, NULL, key);
    review_soon(engine);
    return out;
}

tb_buf_t *tb_inbox_file_open(tb_engine_t *engine, const char *kind, const tb_id_t *id,
                             const tb_origin_t *origin) {
    tb_buf_t *out = open_pair(engine, kind, id);
    tb_json_open_object(out, NULL);
    tb_json_add_int(out, "time", origin ? origin->time : engine->host->utc());
    if (origin) {
        tb_json_add_string(out, "channel", origin->channel);
        tb_json_add_string(out, "chat", origin->ref.chat);
        tb_json_add_string(out, "message_id", origin->ref.message_id);
    }
    return out;
}

void tb_inbox_file_close(tb_engine_t *engine) {
    tb_json_close_object(&engine->mail.changes);
    tb_json_close_array(&engine->mail.changes);
}

void tb_inbox_file_erase(tb_engine_t *engine, const char *kind, const tb_id_t *id) {
    tb_buf_t *out = open_pair(engine, kind, id);
    tb_json_add_null(out, NULL);
    tb_json_close_array(out);
}

uint64_t tb_inbox_file_mark(const tb_engine_t *engine) {
    return engine->mail.sent + (engine->mail.changes.len > 0);
}

/* What one event changed goes together, so the disk never has half of it. */
static void flush(tb_engine_t *engine) {
    if (engine->mail.changes.len == 0)
        return;
    tb_json_close_array(&engine->mail.changes);
    engine->host->store(++engine->mail.sent, tb_buf_str(&engine->mail.changes));
    tb_buf_free(&engine->mail.changes);
}

/* ---- Origins ---- */

tb_id_t tb_origin_id(const tb_origin_t *origin) {
    tb_buf_t parts = {0};
    tb_json_quote(&parts, origin->channel);
    tb_json_quote(&parts, origin->ref.chat);
    tb_json_quote(&parts, origin->ref.message_id);
    tb_id_t id;
    tb_str_copy(id.hex, sizeof id.hex, tb_str(tb_sha256(tb_buf_str(&parts)).hex));
    tb_buf_free(&parts);
    return id;
}

tb_origin_t tb_origin_copy(tb_pool_t *pool, const tb_origin_t *origin) {
    return (tb_origin_t){tb_pool_copy(pool, origin->channel),
                         tb_message_ref_copy(pool, origin->ref), origin->time};
}

tb_origin_t tb_origin_get(const tb_source_t *entry) {
    const uint64_t time = tb_json_get_count(entry->json, "time");
    return (tb_origin_t){tb_source_text(entry, "channel"),
                         {tb_source_text(entry, "chat"), tb_source_text(entry, "message_id")},
                         time < INT64_MAX ? (tb_ms_t)time : 0};
}

/* A channel may be missing only for a moment, as while its resource is made again. */
bool tb_origin_is_expired(const tb_engine_t *engine, const tb_origin_t *origin) {
    return !engine->is_starting && !tb_conf_channel(engine->conf, origin->channel) &&
           engine->host->utc() - origin->time > TB_ORPHANS_KEPT;
}

/* ---- Notes ---- */

static void drop_note(tb_notes_t *notes, note_t *note) {
    tb_map_remove(&notes->by_id, note);
    tb_list_remove(&note->link);
    notes->count--;
    tb_pool_free(note->pool);
}

static void add_note(tb_notes_t *notes, const tb_id_t *id, const tb_origin_t *origin) {
    tb_pool_t *pool = tb_pool_new();
    note_t *note = TB_NEW(pool, note_t, 1);
    *note = (note_t){*id, .pool = pool};
    if (origin)
        note->origin = tb_origin_copy(pool, origin);
    tb_map_add(&notes->by_id, note);
    tb_list_append(&notes->list, &note->link);
    notes->count++;
}

/* The one that it replaces, or else the oldest, makes room. */
static void store_note(tb_engine_t *engine, tb_notes_t *notes, const char *kind, size_t most,
                       const tb_id_t *id, const tb_origin_t *origin) {
    note_t *old = tb_map_get(&notes->by_id, id->hex);
    if (!old && notes->count >= most)
        old = TB_OWNER(tb_list_first(&notes->list), note_t, link);
    if (old) {
        tb_inbox_file_erase(engine, kind, &old->id);
        drop_note(notes, old);
    }
    add_note(notes, id, origin);
    tb_inbox_file_open(engine, kind, id, origin);
    tb_inbox_file_close(engine);
}

bool tb_inbox_file_has_seen(const tb_engine_t *engine, const tb_id_t *id) {
    return tb_map_get(&engine->mail.seen.by_id, id->hex) != NULL;
}

void tb_inbox_file_note_seen(tb_engine_t *engine, const tb_id_t *id) {
    store_note(engine, &engine->mail.seen, "seen", TB_SEEN_MAX, id, NULL);
}

void tb_inbox_file_note_chat(tb_engine_t *engine, const tb_origin_t *origin) {
    const tb_id_t id = tb_origin_id(&(tb_origin_t){origin->channel, .ref.chat = origin->ref.chat});
    store_note(engine, &engine->mail.chats, "chat", TB_CHATS_MAX, &id, origin);
}

tb_message_ref_t *tb_inbox_file_chats(const tb_engine_t *engine, const char *channel,
                                      tb_pool_t *pool, size_t *count) {
    tb_message_ref_t *spots = TB_NEW(pool, tb_message_ref_t, engine->mail.chats.count);
    *count = 0;
    TB_LIST_EACH (link, &engine->mail.chats.list)
        if (tb_str_is(TB_OWNER(link, note_t, link)->origin.channel, channel))
            spots[(*count)++] = TB_OWNER(link, note_t, link)->origin.ref;
    return spots;
}

/* ---- Restoring ---- */

static bool restore_agent(tb_engine_t *engine, const tb_id_t *id, const tb_source_t *entry) {
    (void)id, (void)entry;
    return engine->mail.expects_agent = true;
}

static bool restore_seen(tb_engine_t *engine, const tb_id_t *id, const tb_source_t *entry) {
    (void)entry;
    add_note(&engine->mail.seen, id, NULL);
    return true;
}

static bool restore_chat(tb_engine_t *engine, const tb_id_t *id, const tb_source_t *entry) {
    const tb_origin_t origin = tb_origin_get(entry);
    add_note(&engine->mail.chats, id, &origin);
    return true;
}

/* A kind that a later version wrote stays in the file. */
static void restore_entry(tb_engine_t *engine, tb_str_t key, const tb_json_t *value) {
    static const struct {
        const char *prefix;
        bool (*restore)(tb_engine_t *engine, const tb_id_t *id, const tb_source_t *entry);
    } kinds[] = {
        {"agent/", restore_agent},         {"seen/", restore_seen},
        {"chat/", restore_chat},           {"reply/", tb_replies_restore},
        {"message/", tb_messages_restore}, {"progress/", tb_messages_restore_progress},
    };
    for (size_t i = 0; i < TB_COUNT(kinds); i++) {
        if (!tb_str_starts(key, kinds[i].prefix))
            continue;
        tb_id_t id;
        tb_err_t err = {"its id is too long"};
        const tb_source_t entry = {tb_pool_new(), value, &err};
        if (!tb_str_copy(id.hex, sizeof id.hex, tb_str_skip(key, tb_str(kinds[i].prefix).len)) ||
            !kinds[i].restore(engine, &id, &entry))
            tb_log(TB_ERROR, "inbox.jsonl: %.*s cannot be used: %s; correct or remove that entry",
                   TB_FMT(key), err.text);
        tb_pool_free(entry.pool);
    }
}

void tb_inbox_restore(tb_engine_t *engine, tb_str_t changes) {
    const size_t depth = 5; /* The list, a pair, its message, the message's content, and a block. */
    tb_pool_t *pool = tb_pool_new();
    TB_JSON_EACH_ITEM (pair, tb_json_read_stored(pool, changes, depth, &(tb_err_t){0}))
        restore_entry(engine, pair->first->string, pair->first->next);
    tb_pool_free(pool);
    engine->mail.is_restored = true;
    tb_messages_review(engine); /* A turn may name one of them at once. */
    review_soon(engine);
}

/* ---- The engine's ---- */

void tb_mail_init(tb_engine_t *engine) {
    tb_list_init(&engine->mail.messages);
    tb_list_init(&engine->mail.replies);
    tb_list_init(&engine->mail.seen.list);
    tb_list_init(&engine->mail.chats.list);
    engine->mail.expects_agent = engine->conf->mode == TB_MODE_SIDECAR;
}

void tb_mail_review(tb_engine_t *engine) {
    if (!engine->mail.is_restored)
        return;
    tb_messages_review(engine);
    tb_replies_review(engine);
}

void tb_inbox_expect_agent(tb_engine_t *engine) {
    if (engine->mail.expects_agent)
        return;
    engine->mail.expects_agent = true;
    tb_inbox_file_open(engine, "agent", &(tb_id_t){"subscribed"}, NULL);
    tb_inbox_file_close(engine);
}

void tb_inbox_stored(tb_engine_t *engine, uint64_t number) {
    if (number > engine->mail.stored)
        engine->mail.stored = number;
    tb_channels_stored(engine);
    review_soon(engine);
}

void tb_mail_tick(tb_engine_t *engine) {
    TB_LIST_EACH (link, &engine->mail.messages)
        tb_responder_act(TB_MAIL_OF(link));
    flush(engine);
}

void tb_mail_free(tb_engine_t *engine) {
    flush(engine);
    tb_messages_free(engine);
    tb_replies_free(engine);
    tb_notes_t *const sets[] = {&engine->mail.seen, &engine->mail.chats};
    for (size_t i = 0; i < TB_COUNT(sets); i++)
        TB_LIST_EACH (link, &sets[i]->list)
            drop_note(sets[i], TB_OWNER(link, note_t, link));
}
