#include "store/inbox_erasure.h"

#include "core/file.h"
#include "history/chat.h"
#include "history/files.h"
#include "json/json.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define ENTRY_DEPTH 3      /* The list, a pair, and its value. */
#define TELLING_TEXT_MIN 8 /* Bytes. A shorter text could be in any log by chance. */

typedef struct {
    tb_str_t channel, chat, client, conversation;
    bool is_reply;
} entry_t;

/* A reply does not say whose it is. */
static bool belongs(const tb_inbox_erasure_t *erasure, const entry_t *entry) {
    const tb_str_t id = tb_str(erasure->conversation);
    char own_name[TB_CONVERSATION_NAME_MAX + 1];
    tb_chat_conversation(own_name, entry->channel, entry->chat);
    const tb_chat_origin_t origin = {entry->is_reply ? tb_conversation_id_client(id)
                                                     : entry->client,
                                     tb_str(own_name), entry->conversation};
    return tb_chat_belongs_to(&origin, id, erasure->is_sidecar);
}

/* ---- What waits ---- */

static const tb_json_t *find_value(const tb_json_t *pairs, tb_str_t key) {
    TB_JSON_EACH_ITEM (pair, pairs)
        if (tb_str_eq(pair->first->string, key))
            return pair->first->next;
    return NULL;
}

static void put_removal(tb_buf_t *changes, tb_str_t key) {
    TB_JSON_IN_ARRAY (changes, NULL) {
        tb_json_add_string(changes, NULL, key);
        tb_json_add_null(changes, NULL);
    }
}

/* A message and a reply may each have a second entry, which says how far it has got. */
static void plan_entry(const tb_inbox_erasure_t *erasure, tb_pool_t *pool, const tb_json_t *pairs,
                       const tb_json_t *pair, tb_buf_t *changes) {
    tb_str_t id = pair->first->string, kind = {0};
    tb_str_take_until(&id, '/', &kind);
    const bool is_reply = tb_str_is(kind, "reply");
    if (!is_reply && !tb_str_is(kind, "message"))
        return;
    const tb_str_t progress_key =
        tb_pool_printf(pool, "%s/%.*s", is_reply ? "posted" : "progress", TB_FMT(id));
    const tb_json_t *value = pair->first->next;
    const entry_t entry = {
        tb_json_get_string(value, "channel"), tb_json_get_string(value, "chat"),
        tb_json_get_string(value, "client"),
        tb_json_get_string(is_reply ? value : find_value(pairs, progress_key), "conversation"),
        is_reply};
    if (belongs(erasure, &entry)) {
        put_removal(changes, pair->first->string);
        put_removal(changes, progress_key);
    }
}

bool tb_inbox_erasure_plan(const tb_inbox_erasure_t *erasure, tb_str_t contents, tb_buf_t *changes,
                           tb_err_t *err) {
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *pairs = tb_json_read_stored(pool, contents, ENTRY_DEPTH, err);
    const bool ok = pairs != NULL;
    TB_JSON_IN_ARRAY (changes, NULL)
        TB_JSON_EACH_ITEM (pair, pairs)
            plan_entry(erasure, pool, pairs, pair, changes);
    if (tb_str_is(tb_buf_str(changes), "[]"))
        tb_buf_free(changes);
    tb_pool_free(pool);
    return ok;
}

static bool plan(const tb_inbox_erasure_t *erasure, tb_inbox_db_t *db, tb_buf_t *changes,
                 tb_err_t *err) {
    tb_buf_t contents = {0};
    const bool ok = tb_inbox_db_read(db, &contents, err) &&
                    tb_inbox_erasure_plan(erasure, tb_buf_str(&contents), changes, err);
    tb_buf_free(&contents);
    return ok;
}

bool tb_inbox_erasure_find_waiting(const tb_inbox_erasure_t *erasure, tb_inbox_db_t *db,
                                   bool *has_any, tb_err_t *err) {
    tb_buf_t changes = {0};
    const bool ok = plan(erasure, db, &changes, err);
    *has_any = changes.len > 0;
    tb_buf_free(&changes);
    return ok;
}

bool tb_inbox_erasure_drop_waiting(const tb_inbox_erasure_t *erasure, tb_inbox_db_t *db,
                                   tb_err_t *err) {
    tb_buf_t changes = {0};
    const bool ok = plan(erasure, db, &changes, err) &&
                    (changes.len == 0 || tb_inbox_db_write(db, tb_buf_str(&changes), err));
    tb_buf_free(&changes);
    return ok;
}

/* ---- Lines that were set aside. They are no JSON, so they are searched as text. Inside a string a
 * quote is escaped, so no person's text looks like a key or a member. ---- */

static const char *find(tb_str_t text, tb_str_t part) {
    return text.len > 0 ? memmem(text.ptr, text.len, part.ptr, part.len) : NULL;
}

/* The log is searched in parts that overlap, since it may be larger than memory. */
static bool log_has(const tb_inbox_erasure_t *erasure, tb_str_t text) {
    if (text.len < TELLING_TEXT_MIN)
        return false;
    if (erasure->log_has)
        return erasure->log_has(erasure->ctx, text);
    char path[PATH_MAX];
    tb_log_path(path, erasure->dir, erasure->conversation);
    const int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK); /* It may be gone. */
    const size_t step = TB_MIB + text.len;
    char *part = tb_realloc(NULL, step + text.len);
    bool has = false;
    ssize_t got;
    for (off_t at = 0; !has && (got = pread(fd, part, step + text.len, at)) > 0; at += (off_t)step)
        has = find((tb_str_t){part, (size_t)got}, text) != NULL;
    free(part);
    tb_close(fd);
    return has;
}

/* What follows `start`, still escaped, up to the closing quote or to where the line is cut. */
static tb_str_t raw_string_after(tb_str_t text, const char *start) {
    const char *at = find(text, tb_str(start));
    if (!at)
        return TB_STR("");
    const tb_str_t rest = tb_str_skip(text, (size_t)(at - text.ptr) + strlen(start));
    size_t len = 0;
    for (bool is_escaped = false; len < rest.len && (unsigned char)rest.ptr[len] >= ' ' &&
                                  (is_escaped || rest.ptr[len] != '"');
         len++)
        is_escaped = !is_escaped && rest.ptr[len] == '\\';
    return (tb_str_t){rest.ptr, len};
}

static tb_str_t string_after(tb_pool_t *pool, tb_str_t text, const char *start) {
    const tb_str_t quoted = tb_pool_printf(pool, "\"%.*s\"", TB_FMT(raw_string_after(text, start)));
    return tb_json_string(tb_json_read(pool, quoted, &(tb_err_t){0}));
}

static bool is_erased(const tb_inbox_erasure_t *erasure, tb_str_t text) {
    const tb_str_t content = raw_string_after(text, "\"text\":\"");
    if (content.len == 0 && !tb_str_has(text, "\"content\":"))
        return false;
    tb_pool_t *pool = tb_pool_new();
    const entry_t entry = {
        string_after(pool, text, "\"channel\":\""), string_after(pool, text, "\"chat\":\""),
        string_after(pool, text, "\"client\":\""), string_after(pool, text, "\"conversation\":\""),
        tb_str_starts(text, "[\"reply/")};
    /* Where chats share a conversation, only its log tells which messages it has had. */
    const bool may_share =
        entry.conversation.len == 0 &&
        tb_str_is(tb_conversation_id_name(tb_str(erasure->conversation)), TB_DEFAULT_CONVERSATION);
    const bool lacks_chat = entry.channel.len == 0 || entry.chat.len == 0;
    const bool result = belongs(erasure, &entry) ||
                        ((may_share || lacks_chat) && log_has(erasure, content)) ||
                        (may_share && log_has(erasure, raw_string_after(text, "[\"message/")));
    tb_pool_free(pool);
    return result;
}

/* Takes all up to the start of the next entry or line. */
static tb_str_t take_entry(tb_str_t *rest) {
    static const char *const starts[] = {"[\"message/", "[\"reply/", "[\"progress/", "[\"posted/",
                                         "[\"seen/",    "[\"chat/",  "[\"agent/",    "\n"};
    size_t len = 1;
    for (bool is_at_start = false; len < rest->len && !is_at_start; len += !is_at_start)
        for (size_t i = 0; i < TB_COUNT(starts) && !is_at_start; i++)
            is_at_start =
                rest->ptr[len - 1] == '\n' || (rest->ptr[len] == starts[i][0] &&
                                               tb_str_starts(tb_str_skip(*rest, len), starts[i]));
    const tb_str_t entry = {rest->ptr, len};
    *rest = tb_str_skip(*rest, len);
    return entry;
}

void tb_inbox_erasure_cut(const tb_inbox_erasure_t *erasure, tb_buf_t *lines) {
    tb_buf_t kept = {0};
    for (tb_str_t rest = tb_buf_str(lines); rest.len > 0;) {
        const tb_str_t entry = take_entry(&rest);
        if (!is_erased(erasure, entry))
            tb_buf_add(&kept, entry);
    }
    tb_buf_free(lines);
    *lines = kept;
}

static bool clean_file(const tb_inbox_erasure_t *erasure, const char *suffix, tb_err_t *err) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/" TB_INBOX_FILE "%s", erasure->dir, suffix);
    tb_buf_t lines = {0};
    bool ok = tb_file_read(path, SIZE_MAX, &lines, err) || errno == ENOENT;
    const size_t size = lines.len;
    tb_inbox_erasure_cut(erasure, &lines);
    if (ok && lines.len < size)
        ok = tb_file_replace(path, tb_buf_str(&lines)) ||
             tb_fail_errno(err, "cannot write %s", path);
    tb_buf_free(&lines);
    return ok;
}

bool tb_inbox_erasure_clean_set_aside(const tb_inbox_erasure_t *erasure, tb_err_t *err) {
    return clean_file(erasure, TB_TORN_SUFFIX, err) && clean_file(erasure, TB_DAMAGED_SUFFIX, err);
}
