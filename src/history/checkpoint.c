#include "history/checkpoint.h"

#include "json/json.h"

#define VERSION 1
#define LINE_DEPTH 3

static const char *const event_names[] = {
    [TB_ENTRY_GREW] = "",
    [TB_ENTRY_ADOPTED] = "adopted",
    [TB_ENTRY_FOUND] = "found",
    [TB_ENTRY_ERASED] = "erased",
    [TB_ENTRY_IMPORTED] = "imported",
    [TB_ENTRY_REPAIRED] = "repaired",
    [TB_ENTRY_RESET] = "reset",
};

static const char *const state_names[] = {
    [TB_CHECKPOINT_CATCHING_UP] = "catching_up",
    [TB_CHECKPOINT_RUNNING] = "running",
    [TB_CHECKPOINT_STOPPED] = "stopped",
};

/* ---- Encoding ---- */

/* The salt keeps anyone from guessing a hidden entry from its hash. */
static void put_entry(tb_buf_t *out, const tb_checkpoint_entry_t *entry) {
    TB_JSON_DOCUMENT (out) {
        tb_json_add_cstring(out, "log", entry->log);
        tb_json_add_optional(out, "event", tb_str(event_names[entry->event]));
        tb_json_add_uint(out, "bytes", entry->tip.bytes);
        tb_json_add_uint(out, "lines", entry->tip.lines);
        tb_json_add_optional(out, "hash", tb_str(entry->tip.hash.hex));
        tb_json_add_optional(out, "unchained_hash", tb_str(entry->tip.unchained_hash.hex));
        tb_json_add_flag(out, "torn", entry->is_torn);
        tb_json_add_cstring(out, "salt", tb_random_id().hex);
    }
}

/* Returns the hash of the entries' hashes. */
static tb_hash_t put_entries(tb_buf_t *out, const tb_checkpoint_entry_t *entries, size_t count) {
    tb_buf_t hashes = {0};
    TB_JSON_IN_ARRAY (out, NULL) {
        for (size_t i = 0; i < count; i++) {
            tb_buf_puts(out, i > 0 ? "," : "");
            const size_t start = out->len;
            put_entry(out, &entries[i]);
            tb_buf_puts(&hashes, tb_sha256(tb_str_skip(tb_buf_str(out), start)).hex);
        }
    }
    const tb_hash_t hash = tb_sha256(tb_buf_str(&hashes));
    tb_buf_free(&hashes);
    return hash;
}

void tb_checkpoint_encode(tb_buf_t *out, tb_chain_t *chain, tb_ms_t utc,
                          tb_checkpoint_state_t state, const tb_checkpoint_entry_t *entries,
                          size_t count, const tb_signing_key_t *key) {
    tb_buf_t logs = {0}, head = {0}, signature = {0};
    TB_JSON_DOCUMENT (&head) {
        tb_json_add_uint(&head, "v", VERSION);
        tb_json_add_uint(&head, "seq", ++chain->seq);
        tb_json_add_cstring(&head, "ts", tb_clock_timestamp(utc).text);
        tb_json_add_cstring(&head, "state", state_names[state]);
        tb_json_add_cstring(&head, "prev", chain->hash.hex);
        tb_json_add_cstring(&head, "logs_hash", put_entries(&logs, entries, count).hex);
        if (key)
            tb_json_add_cstring(&head, "key", tb_signing_key_id(key));
    }
    chain->hash = tb_sha256(tb_buf_str(&head));
    if (key)
        tb_signing_sign(key, tb_buf_str(&head), &signature);
    TB_JSON_DOCUMENT (out) {
        tb_json_add_raw(out, "head", tb_buf_str(&head));
        tb_json_add_optional(out, "signature", tb_buf_str(&signature));
        tb_json_add_raw(out, "logs", tb_buf_str(&logs));
    }
    tb_buf_puts(out, "\n");
    tb_buf_free(&logs);
    tb_buf_free(&head);
    tb_buf_free(&signature);
}

/* ---- Decoding ---- */

static bool read_hash(const tb_json_t *object, const char *key, tb_hash_t *hash) {
    const tb_str_t text = tb_json_get_string(object, key);
    return tb_str_is_word(text, "") && tb_str_copy(hash->hex, sizeof hash->hex, text);
}

static bool read_entry(const tb_json_t *object, tb_checkpoint_entry_t *entry) {
    const tb_str_t log = tb_json_get_string(object, "log");
    const size_t event = tb_str_index(tb_json_get_string(object, "event"), event_names,
                                      TB_COUNT(event_names), SIZE_MAX);
    if (event == SIZE_MAX || !tb_log_name_valid(log))
        return false;
    *entry = (tb_checkpoint_entry_t){.event = (tb_entry_event_t)event,
                                     .tip.bytes = tb_json_get_count(object, "bytes"),
                                     .tip.lines = tb_json_get_count(object, "lines"),
                                     .is_torn = tb_json_get_bool(object, "torn"),
                                     .text = object->span};
    return tb_str_copy(entry->log, sizeof entry->log, log) &&
           read_hash(object, "hash", &entry->tip.hash) &&
           read_hash(object, "unchained_hash", &entry->tip.unchained_hash);
}

bool tb_checkpoint_entry_decode(tb_str_t text, tb_checkpoint_entry_t *entry) {
    tb_pool_t *pool = tb_pool_new();
    const bool ok = read_entry(tb_json_read_stored(pool, text, 1, &(tb_err_t){0}), entry);
    tb_pool_free(pool);
    return ok;
}

static bool read_entries(tb_pool_t *pool, const tb_json_t *logs, tb_str_t logs_hash,
                         tb_checkpoint_t *checkpoint) {
    if (tb_json_item_count(logs) > TB_CHECKPOINT_ENTRIES_MAX)
        return false;
    checkpoint->entries = TB_NEW(pool, tb_checkpoint_entry_t, tb_json_item_count(logs) + 1);
    tb_buf_t hashes = {0};
    bool ok = true;
    TB_JSON_EACH_ITEM (item, logs) {
        if (tb_json_string(item).len == sizeof(tb_hash_t) - 1) {
            checkpoint->hidden++;
            tb_buf_add(&hashes, item->string);
        } else {
            ok = ok && read_entry(item, &checkpoint->entries[checkpoint->count++]);
            tb_buf_puts(&hashes, tb_sha256(item->span).hex);
        }
    }
    ok = ok && tb_str_is(logs_hash, tb_sha256(tb_buf_str(&hashes)).hex);
    tb_buf_free(&hashes);
    return ok;
}

/* Returns the line's tree, or NULL. */
static const tb_json_t *decode(tb_pool_t *pool, tb_str_t line, tb_checkpoint_t *checkpoint,
                               tb_err_t *err) {
    const tb_json_t *root = line.len <= TB_CHECKPOINT_LINE_MAX
                                ? tb_json_read_stored(pool, line, LINE_DEPTH, err)
                                : NULL;
    const tb_json_t *head = tb_json_get(root, "head");
    const size_t state = tb_str_index(tb_json_get_string(head, "state"), state_names,
                                      TB_COUNT(state_names), SIZE_MAX);
    *checkpoint =
        (tb_checkpoint_t){.chain = {tb_json_get_count(head, "seq"), tb_sha256(tb_json_span(head))},
                          .ts = tb_json_get_string(head, "ts"),
                          .head = tb_json_span(head),
                          .key_id = tb_json_get_string(head, "key"),
                          .signature = tb_json_get_string(root, "signature")};
    if (tb_json_get_count(head, "v") > VERSION) {
        tb_err_set(err, "is of a later format; use a later version of tightbeam");
    } else if (state == SIZE_MAX || checkpoint->chain.seq == 0 ||
               !read_hash(head, "prev", &checkpoint->prev)) {
        tb_err_set(err, "is not a checkpoint");
    } else if (!read_entries(pool, tb_json_get(root, "logs"), tb_json_get_string(head, "logs_hash"),
                             checkpoint)) {
        tb_err_set(err, "was changed: its entries do not match its logs_hash");
    } else {
        checkpoint->state = (tb_checkpoint_state_t)state;
        return root;
    }
    return NULL;
}

bool tb_checkpoint_decode(tb_pool_t *pool, tb_str_t line, tb_checkpoint_t *checkpoint,
                          tb_err_t *err) {
    return decode(pool, line, checkpoint, err) != NULL;
}

void tb_checkpoint_extract(tb_buf_t *out, tb_str_t line,
                           bool (*is_wanted)(void *ctx, const char *log), void *ctx) {
    tb_pool_t *pool = tb_pool_new();
    tb_checkpoint_t checkpoint;
    const tb_json_t *root = decode(pool, line, &checkpoint, &(tb_err_t){0});
    const size_t start = out->len;
    bool has_wanted = false;
    TB_JSON_DOCUMENT (out) {
        tb_json_add_raw(out, "head", checkpoint.head);
        tb_json_add_optional(out, "signature", checkpoint.signature);
        const tb_checkpoint_entry_t *entry = checkpoint.entries;
        TB_JSON_IN_ARRAY (out, "logs") {
            TB_JSON_EACH_ITEM (item, tb_json_get(root, "logs")) {
                const bool is_hidden = tb_json_is(item, TB_JSON_STRING);
                const bool is_shown = !is_hidden && is_wanted(ctx, (entry++)->log);
                has_wanted |= is_shown;
                if (is_hidden || is_shown)
                    tb_json_add_raw(out, NULL, item->span);
                else
                    tb_json_add_cstring(out, NULL, tb_sha256(item->span).hex);
            }
        }
    }
    tb_buf_puts(out, "\n");
    if (!has_wanted)
        out->len = start;
    tb_pool_free(pool);
}

bool tb_checkpoint_is_torn(tb_str_t tail) {
    if (tail.len > TB_CHECKPOINT_LINE_MAX)
        return false;
    for (size_t i = 0; i < tail.len; i++)
        if ((unsigned char)tail.ptr[i] < ' ' && !strchr("\t\r\n", tail.ptr[i] ? tail.ptr[i] : '0'))
            return true;
    tail = tb_str_trim(tail);
    return tail.len > 0 && !memchr(tail.ptr, '\n', tail.len) && !tb_json_is_valid(tail);
}
