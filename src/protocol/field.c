#include "protocol/field.h"

#include "core/utf8.h"

#include <ctype.h>

#define QUOTED_KEY_MAX 80
/* In a row. With no limit, a key made of underscores would slow every lookup. */
#define SKIPPED_UNDERSCORES_MAX 2

const char *const tb_limit_fields[] = {"max_tokens",           "max_completion_tokens",
                                       "max_output_tokens",    "max_new_tokens",
                                       "max_tokens_to_sample", "n_predict",
                                       "num_predict",          NULL};

/* The letters outside ASCII that become an ASCII letter when their case is changed. */
static const struct {
    const char *bytes;
    char letter;
} lookalikes[] = {{"\u017f", 's'}, {"\u212a", 'k'}, {"\u0130", 'i'}, {"\u0131", 'i'}};

/* Takes the first character of `key`, and gives it in lower case. Gives NUL at the end. */
static int take_folded(tb_str_t *key, bool skips_underscores) {
    for (int left = skips_underscores ? SKIPPED_UNDERSCORES_MAX : 0;
         left > 0 && key->len > 0 && key->ptr[0] == '_'; left--)
        *key = tb_str_skip(*key, 1);
    if (key->len == 0)
        return '\0';
    const unsigned char byte = (unsigned char)key->ptr[0];
    for (size_t i = 0; byte >= 0x80 && i < TB_COUNT(lookalikes); i++) {
        if (tb_str_starts(*key, lookalikes[i].bytes)) {
            *key = tb_str_skip(*key, strlen(lookalikes[i].bytes));
            return lookalikes[i].letter;
        }
    }
    *key = tb_str_skip(*key, 1);
    return tolower(byte);
}

static bool could_be_read_as(tb_str_t key, tb_str_t name, bool skips_underscores) {
    for (;;) {
        const int letter = take_folded(&key, skips_underscores);
        if (letter != take_folded(&name, skips_underscores))
            return false;
        if (letter == '\0')
            return true;
    }
}

static bool is_snake_case_of(tb_str_t key, const char *name) {
    size_t at = 0;
    for (; *name; name++) {
        if (isupper((unsigned char)*name) && (at == key.len || key.ptr[at++] != '_'))
            return false;
        if (at == key.len || key.ptr[at++] != tolower((unsigned char)*name))
            return false;
    }
    return at == key.len;
}

static void note_ambiguity(tb_fields_t *fields, const tb_json_t *member, const char *name) {
    if (fields->is_ambiguous)
        return;
    char quoted[QUOTED_KEY_MAX];
    const size_t len = tb_utf8_escape(quoted, sizeof(quoted), member->key);
    fields->is_ambiguous = true;
    fields->culprit = member;
    tb_err_set(&fields->cause,
               "the key \"%.*s\" is ambiguous, since a provider may or may not read it as \"%s\"; "
               "send that field once, spelled \"%s\"",
               (int)len, quoted, name, name);
}

const tb_json_t *tb_field(tb_fields_t *fields, const tb_json_t *object, const char *name) {
    const bool is_gemini = fields->protocol == TB_PROTOCOL_GEMINI;
    const tb_str_t wanted = tb_str(name);
    const tb_json_t *found = NULL;
    TB_JSON_EACH_MEMBER (member, object) {
        if (!could_be_read_as(member->key, wanted, is_gemini))
            continue;
        const bool is_proper =
            tb_str_eq(member->key, wanted) || (is_gemini && is_snake_case_of(member->key, name));
        if (is_proper && !found)
            found = member;
        else
            note_ambiguity(fields, member, name);
    }
    return found;
}

const tb_json_t *tb_field_given(tb_fields_t *fields, const tb_json_t *object, const char *name) {
    const tb_json_t *value = tb_field(fields, object, name);
    return tb_json_is(value, TB_JSON_NULL) ? NULL : value;
}

tb_str_t tb_tool_name(tb_fields_t *fields, const tb_json_t *tool) {
    const tb_json_t *const holders[] = {tool, tb_field(fields, tool, "function"),
                                        tb_field(fields, tool, "custom")};
    for (size_t i = 0; i < TB_COUNT(holders); i++) {
        const tb_str_t name = tb_json_string(tb_field(fields, holders[i], "name"));
        if (name.len > 0)
            return name;
    }
    return tb_json_string(tb_field(fields, tool, "type"));
}
