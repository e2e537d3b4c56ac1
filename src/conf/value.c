#include "conf/value.h"

#include "core/utf8.h"

#include <ctype.h>
#include <strings.h>

/* Besides letters and digits, what vendors make their keys of. */
#define KEY_PUNCTUATION "-_.:/+=~|"

/* ---- Characters ---- */

static bool is_invisible(uint32_t code) {
    return code == 0xa0 || code == 0xad || code == 0x1680 || code == 0x180e ||
           (code >= 0x2000 && code <= 0x200f) || (code >= 0x2028 && code <= 0x202f) ||
           (code >= 0x205f && code <= 0x206f) || code == 0x3000 || code == 0xfeff;
}

static bool is_typographic_dash(uint32_t code) {
    return (code >= 0x2010 && code <= 0x2015) || code == 0x2212;
}

static bool has_character(tb_str_t text, bool (*matches)(uint32_t code)) {
    while (text.len > 0) {
        uint32_t code;
        const size_t len = tb_utf8_next(text, &code);
        if (len > 0 && matches(code))
            return true;
        text = tb_str_skip(text, len ? len : 1);
    }
    return false;
}

bool tb_has_invisible_character(tb_str_t text) {
    return has_character(text, is_invisible);
}

/* ---- What comes before or after a value ---- */

static bool starts_in_any_case(tb_str_t text, const char *prefix) {
    return text.len >= strlen(prefix) && strncasecmp(text.ptr, prefix, strlen(prefix)) == 0;
}

static bool ends_in_any_case(tb_str_t text, const char *suffix) {
    return text.len >= strlen(suffix) &&
           starts_in_any_case(tb_str_skip(text, text.len - strlen(suffix)), suffix);
}

/* Random text may come before a "=" too, as in a key with base64 in it. */
static bool is_name_of_setting(tb_str_t word) {
    static const char *const endings[] = {"key", "token", "secret",   "model",    "url",
                                          "_id", "name",  "provider", "password", "authorization"};
    for (size_t i = 0; i < TB_COUNT(endings); i++)
        if (ends_in_any_case(word, endings[i]))
            return true;
    for (size_t i = 0; i < word.len; i++)
        if (!isupper((unsigned char)word.ptr[i]) && word.ptr[i] != '_')
            return false;
    return word.len > 0;
}

/* As in a shell script, a .env file, YAML or an HTTP header. */
static bool starts_with_name(tb_str_t value) {
    if (tb_str_starts(value, "export ") || starts_in_any_case(value, "$env:") ||
        (starts_in_any_case(value, "set ") && tb_str_has(value, "=")))
        return true;
    tb_str_t word = {value.ptr, 0};
    while (word.len < value.len && tb_str_is_word((tb_str_t){value.ptr + word.len, 1}, "_-"))
        word.len++;
    const tb_str_t rest = tb_str_trim(tb_str_skip(value, word.len));
    const bool is_base64_padding =
        tb_str_starts(rest, "==") || (tb_str_is(rest, "=") && !tb_str_has(word, "_"));
    return is_name_of_setting(word) &&
           ((tb_str_starts(rest, "=") && !is_base64_padding) || tb_str_starts(rest, ": "));
}

/* Removes a quote from each end that has one, and returns how many there were. */
static int take_quotes(tb_str_t *value) {
    static const char *const quotes[] = {"\"",     "'",      "`",      "\u2018", "\u2019", "\u201a",
                                         "\u201c", "\u201d", "\u201e", "\u00ab", "\u00bb"};
    bool at_start = false, at_end = false;
    for (size_t i = 0; i < TB_COUNT(quotes); i++) {
        if (!at_start && tb_str_starts(*value, quotes[i])) {
            at_start = true;
            *value = tb_str_skip(*value, strlen(quotes[i]));
        }
        at_end = at_end || tb_str_take_end(value, quotes[i]);
    }
    return at_start + at_end;
}

static bool is_variable(tb_str_t value) {
    if (tb_str_starts(value, "${") || tb_str_starts(value, "$("))
        return ends_in_any_case(value, "}") || ends_in_any_case(value, ")");
    return tb_str_starts(value, "$") && tb_str_is_word(tb_str_skip(value, 1), "_") &&
           is_name_of_setting(tb_str_skip(value, 1));
}

static const char *find_stray_punctuation(tb_value_kind_t kind, tb_str_t value) {
    const bool has_separator = tb_str_take_end(&value, ",") || tb_str_take_end(&value, ";");
    const bool has_escape = tb_str_take_end(&value, "\\n");
    const int quotes = take_quotes(&value);
    const bool has_brackets = tb_str_starts(value, "<") && tb_str_take_end(&value, ">");
    if (quotes == 2)
        return "it is in quotes; remove them";
    if (has_brackets)
        return "it is in < and >; write the value itself, without them";
    /* A password generator uses all punctuation, and may put any of it at an end. */
    if (kind == TB_VALUE_SECRET && tb_str_is_visible(value) &&
        !tb_str_is_word(value, KEY_PUNCTUATION))
        return NULL;
    if (kind == TB_VALUE_HEADER && tb_str_has(value, "=\""))
        return NULL; /* As in: Digest realm="a" */
    if (quotes == 1)
        return "it has a quote at one end; remove that";
    if (has_separator)
        return "it ends in a comma or a semicolon; remove that";
    return has_escape ? "it ends in a backslash and an n; remove them" : NULL;
}

/* ---- The rules ---- */

/* Returns the cause and the remedy, or NULL. */
static const char *find_paste_mistake(tb_value_kind_t kind, tb_str_t value) {
    if (!tb_utf8_valid(value))
        return "it is not UTF-8; type it again, and save it as UTF-8";
    if (tb_str_has(value, "\n") || tb_str_has(value, "\r"))
        return "it is not one line; keep only the line with the value, and no comment";
    if (tb_has_invisible_character(value))
        return "it has a no-break space or an invisible character; remove that, or type it again";
    if (kind != TB_VALUE_HEADER && starts_with_name(value))
        return "it starts with a name, as in NAME=value; keep only the value";
    if ((kind != TB_VALUE_HEADER && starts_in_any_case(value, "Bearer ")) ||
        (kind == TB_VALUE_SECRET && starts_in_any_case(value, "Bot ")))
        return "it starts with \"Bearer\" or \"Bot\"; remove that word, which Tightbeam adds";
    if (tb_str_starts(value, "# ") || tb_str_has(value, " # ") || tb_str_has(value, "\t#") ||
        tb_str_has(value, " //") || (tb_str_has(value, " #") && !tb_str_starts(value, "/")))
        return "it has a comment; remove that";
    if (is_variable(value))
        return "it names a variable, which is not expanded here; write the value itself";
    if (has_character(value, tb_utf8_is_control))
        return "it has a tab or a control character; remove that";
    if (tb_str_trim(value).len < value.len)
        return "it starts or ends with a space; remove that";
    return find_stray_punctuation(kind, value);
}

static bool is_outside_ascii(uint32_t code) {
    return code > '~';
}

static const char *find_header_mistake(tb_str_t value) {
    if (has_character(value, is_outside_ascii))
        return "it has a character outside ASCII, such as a typographic dash; type it again";
    if (tb_str_starts(value, "{"))
        return NULL; /* JSON has backslashes of its own. */
    if (tb_str_has(value, "\\n") || ends_in_any_case(value, "\\"))
        return "it has a backslash in place of a line's end; put each header on a line of its own";
    const char *space = memrchr(value.ptr, ' ', value.len);
    return space ? find_paste_mistake(TB_VALUE_HEADER,
                                      tb_str_skip(value, (size_t)(space - value.ptr) + 1))
                 : NULL;
}

static const char *find_mistake(tb_value_kind_t kind, tb_str_t value) {
    const char *mistake = find_paste_mistake(kind, value);
    if (mistake || kind == TB_VALUE_PLAIN)
        return mistake;
    if (kind == TB_VALUE_HEADER)
        return find_header_mistake(value);
    /* A file's name may have any dash in it. */
    const bool is_file =
        kind == TB_VALUE_MODEL && (tb_str_starts(value, "/") || ends_in_any_case(value, ".gguf"));
    if (!is_file && has_character(value, is_typographic_dash))
        return "it has a typographic dash; type a plain - in its place";
    if (kind != TB_VALUE_MODEL && tb_str_has(value, " "))
        return "it has a space; keep only the value";
    if (kind == TB_VALUE_SECRET && !tb_str_is_visible(value))
        return "it has a character outside ASCII; copy it again, whole";
    return NULL;
}

bool tb_value_check(tb_value_kind_t kind, const char *name, tb_str_t value, tb_err_t *err) {
    static const char *const nouns[] = {
        [TB_VALUE_PLAIN] = "a plain value",
        [TB_VALUE_MODEL] = "a model's name",
        [TB_VALUE_SECRET] = "a key or token (one word of visible ASCII)",
        [TB_VALUE_URL] = "an http:// or https:// URL",
        [TB_VALUE_HEADER] = "a header's value",
    };
    const char *mistake =
        kind == TB_VALUE_PROSE || value.len == 0 ? NULL : find_mistake(kind, value);
    return !mistake || tb_fail(err, "%s is not %s: %s", name, nouns[kind], mistake);
}
