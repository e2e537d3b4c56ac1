#include "store/answer_line.h"

#include "json/json.h"

#include <stdio.h>

#define LINE_DEPTH 2

/* The other keys are the first half of a hash, of a text that an agent may choose. This is the
 * second half, so no text leads to another client's key. */
tb_answer_key_t tb_answer_key_for_client(tb_str_t client, const tb_answer_key_t *key) {
    if (tb_str_is(client, TB_DEFAULT_CLIENT))
        return *key;
    char text[TB_CLIENT_NAME_SIZE + sizeof key->hex];
    snprintf(text, sizeof text, "%.*s/%s", TB_FMT(client), key->hex);
    const tb_hash_t hash = tb_sha256(tb_str(text));
    tb_answer_key_t own;
    memcpy(own.hex, hash.hex + sizeof hash.hex - sizeof own.hex, sizeof own.hex);
    return own;
}

static bool read_key(const tb_json_t *item, tb_answer_key_t *key) {
    return tb_str_copy(key->hex, sizeof key->hex, tb_json_string(item)) &&
           strspn(key->hex, "0123456789abcdef") == sizeof key->hex - 1;
}

/* Returns the first item that did not fit on the line. */
static const tb_json_t *put_line(tb_buf_t *out, const char *conversation, const tb_json_t *item) {
    const tb_str_t client = tb_conversation_id_client(tb_str(conversation));
    TB_JSON_DOCUMENT (out) {
        tb_json_add_cstring(out, "conversation", conversation);
        TB_JSON_IN_ARRAY (out, "keys") {
            for (size_t i = 0; item && i < TB_ANSWER_LINE_KEYS; i++, item = item->next) {
                tb_answer_key_t key;
                if (read_key(item, &key))
                    tb_json_add_cstring(out, NULL, tb_answer_key_for_client(client, &key).hex);
            }
        }
    }
    tb_buf_puts(out, "\n");
    return item;
}

void tb_answer_lines_put(tb_buf_t *out, const char *conversation, tb_str_t record) {
    if (!tb_str_has(record, "\"keys\":") || !tb_conversation_id_valid(tb_str(conversation)))
        return;
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *root = tb_json_read_stored(pool, record, LINE_DEPTH, &(tb_err_t){0});
    for (const tb_json_t *item = tb_json_first_item(tb_json_get(root, "keys")); item;)
        item = put_line(out, conversation, item);
    tb_pool_free(pool);
}

tb_str_t tb_answer_line_conversation(tb_str_t text) {
    static const char start[] = "{\"conversation\":\"";
    tb_str_t id = {0};
    if (tb_str_starts(text, start)) {
        text = tb_str_skip(text, strlen(start));
        tb_str_take_until(&text, '"', &id);
    }
    return id;
}

tb_str_t tb_answer_line_client(tb_str_t text) {
    return tb_conversation_id_client(tb_answer_line_conversation(text));
}

bool tb_answer_line_read(tb_str_t text, tb_answer_line_t *line) {
    if (text.len >= TB_ANSWER_LINE_SIZE)
        return false;
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *root = tb_json_read_stored(pool, text, LINE_DEPTH, &(tb_err_t){0});
    const tb_str_t name = tb_json_get_string(root, "conversation");
    const tb_json_t *keys = tb_json_get(root, "keys");
    bool ok = tb_conversation_id_valid(name) && tb_json_is(keys, TB_JSON_ARRAY) &&
              tb_json_item_count(keys) <= TB_ANSWER_LINE_KEYS;
    tb_str_copy(line->conversation, sizeof line->conversation, name);
    line->count = 0;
    TB_JSON_EACH_ITEM (item, keys)
        ok = ok && read_key(item, &line->keys[line->count++]);
    tb_pool_free(pool);
    return ok;
}
