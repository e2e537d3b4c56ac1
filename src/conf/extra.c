#include "conf/extra.h"

#include "core/utf8.h"
#include "json/json.h"

#include <ctype.h>
#include <string.h>

#define SHOWN_KEY_MAX 64

/* The keys that `extra` must not set, separated by spaces. The table covers all providers and the
 * servers that imitate them, because only the Job knows which of them a model uses. */
static const struct {
    const char *what, *keys;
} reserved[] = {
    {"the messages", "messages contents prompt input cached_content chat_template"},
    {"the system prompt", "system system_instruction system_prompt instructions"},
    {"the tools", "tools functions mcp_servers"},
    {"the model", "model models fallbacks route preset deployment_id"},
    {"the token limit", "max_tokens max_completion_tokens max_output_tokens max_new_tokens "
                        "max_tokens_to_sample n_predict num_predict"},
    {"streaming", "stream stream_options"},
    {"the number of answers", "n n_cmpl best_of candidate_count"},
    {"the address", "url base_url api_base endpoint api_key api_version headers extra_headers "
                    "custom_llm_provider"},
};

/* Some servers read the members of these objects as if they were at the top of the request, so
 * those members are checked too. */
static const char containers[] = "generation_config extra_body google options chat_template_kwargs";

static tb_str_t skip_separators(tb_str_t text, const char *separators) {
    while (text.len > 0 && *text.ptr && strchr(separators, *text.ptr))
        text = tb_str_skip(text, 1);
    return text;
}

/* Removes `key` from the start of `text`, if it is there. */
static bool take_key(tb_str_t *text, tb_str_t key) {
    for (; (key = skip_separators(key, "_-")).len > 0; key = tb_str_skip(key, 1)) {
        *text = skip_separators(*text, "_- ");
        if (text->len == 0 ||
            tolower((unsigned char)*text->ptr) != tolower((unsigned char)*key.ptr))
            return false;
        *text = tb_str_skip(*text, 1);
    }
    return true;
}

bool tb_extra_starts_with_key(tb_str_t text, tb_str_t key) {
    return take_key(&text, key) && (text.len == 0 || !tb_str_is_word((tb_str_t){text.ptr, 1}, "_"));
}

bool tb_extra_same_key(tb_str_t a, tb_str_t b) {
    return take_key(&a, b) && skip_separators(a, "_-").len == 0;
}

static const tb_json_t *first_member(const tb_json_t *object, tb_str_t wanted) {
    TB_JSON_EACH_MEMBER (member, object)
        if (tb_extra_same_key(member->key, wanted))
            return member;
    return NULL;
}

const tb_json_t *tb_extra_member(const tb_json_t *extra, const char *key) {
    return first_member(extra, tb_str(key));
}

static bool is_in_list(tb_str_t key, const char *keys) {
    for (size_t len; (len = strcspn(keys, " ")) > 0; keys += len + (keys[len] == ' '))
        if (tb_extra_same_key(key, (tb_str_t){keys, len}))
            return true;
    return false;
}

/* Servers differ in how they treat escapes in a key, the case of non-ASCII letters, and duplicate
 * keys. Any of these could hide a reserved key, so all are refused. */
static bool check_key(const tb_json_t *object, tb_str_t key, const tb_json_t *value,
                      tb_err_t *err) {
    if (skip_separators(key, "_-").len == 0 || !tb_str_is_word(key, "_-"))
        return tb_fail(err, "is not a plain name; write it in letters, digits, _ and -");
    for (size_t i = 0; i < TB_COUNT(reserved); i++)
        if (is_in_list(key, reserved[i].keys))
            return tb_fail(err, "would replace %s; remove it", reserved[i].what);
    if (first_member(object, key) != value)
        return tb_fail(err, "is given twice; remove one");
    if (is_in_list(key, containers) && value->type != TB_JSON_OBJECT)
        return tb_fail(err, "must hold an object; put { } around its settings");
    return true;
}

/* NOLINTNEXTLINE(misc-no-recursion): no deeper than TB_JSON_DEPTH_MAX. */
static bool check_members(const tb_json_t *object, tb_err_t *err) {
    TB_JSON_EACH_MEMBER (value, object) {
        /* As it was spelled, so that a key with an escape is refused. */
        const tb_str_t key = {value->key_span.ptr + 1, value->key_span.len - 2};
        const tb_str_t shown = tb_utf8_cut(key, SHOWN_KEY_MAX);
        if (!check_key(object, key, value, err))
            return tb_fail(err, "\"%.*s\" in extra %s", TB_FMT(shown), err->text);
        if (is_in_list(key, containers) && !check_members(value, err))
            return false;
    }
    return true;
}

bool tb_extra_check(tb_pool_t *pool, tb_str_t text, tb_str_t *extra, tb_err_t *err) {
    if (!tb_json_object_text(pool, text, extra, err))
        return tb_fail(err, "extra is %s; write one JSON object", err->text);
    if (extra->len > TB_EXTRA_MAX)
        return tb_fail(err, "extra is longer than %d bytes of JSON; shorten it", TB_EXTRA_MAX);
    return tb_str_is(*extra, "{}") || check_members(tb_json_read(pool, *extra, err), err);
}
