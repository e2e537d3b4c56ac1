#include "provider/arguments.h"

#include "core/crypto.h"
#include "history/meaning.h"
#include "json/json.h"

#include <ctype.h>

#define EXACT_DIGITS_MAX 15 /* A double tells all numbers of this length apart. */

/* ---- Syntax ---- */

static void step(tb_syntax_t *syntax, char c) {
    if (syntax->after_backslash)
        syntax->after_backslash = false;
    else if (c == '"')
        syntax->in_string = !syntax->in_string;
    else if (syntax->in_string)
        syntax->after_backslash = c == '\\';
    else if (c == '{')
        syntax->depth++;
    else if (c == '}' && syntax->depth > 0)
        syntax->is_whole = --syntax->depth == 0;
    if ((unsigned char)c > ' ')
        syntax->expects_value = !syntax->in_string && (c == ':' || c == '[' || c == ',');
}

/* Returns the length of the text up to the end of the first object, or of all of it. */
static size_t scan(tb_syntax_t *syntax, tb_str_t text) {
    size_t len = 0;
    while (len < text.len && !syntax->is_whole)
        step(syntax, text.ptr[len++]);
    return len;
}

/* A control character after a backslash stays, since the backslash may or may not be meant. */
static void add_escaped(tb_buf_t *out, tb_syntax_t *syntax, tb_str_t text) {
    size_t added = 0;
    for (size_t i = 0; i < text.len; i++) {
        const unsigned char c = (unsigned char)text.ptr[i];
        if (c < ' ' && syntax->in_string && !syntax->after_backslash) {
            tb_buf_add(out, (tb_str_t){text.ptr + added, i - added});
            added = i + 1;
            if (c == '\n' || c == '\t' || c == '\r')
                tb_buf_puts(out, c == '\n' ? "\\n" : c == '\t' ? "\\t" : "\\r");
            else
                tb_buf_printf(out, "\\u%04x", c);
        }
        step(syntax, text.ptr[i]);
    }
    tb_buf_add(out, tb_str_skip(text, added));
}

tb_str_t tb_escape_controls(tb_pool_t *pool, tb_str_t json) {
    tb_buf_t escaped = {0};
    add_escaped(&escaped, &(tb_syntax_t){0}, json);
    json = tb_pool_copy(pool, tb_buf_str(&escaped));
    tb_buf_free(&escaped);
    return json;
}

/* ---- Fragments ---- */

static bool begins_object(tb_str_t text) {
    return tb_str_starts(tb_str_trim(text), "{");
}

static bool extends(tb_str_t text, tb_str_t start) {
    return text.len >= start.len && tb_str_eq((tb_str_t){text.ptr, start.len}, start);
}

void tb_arguments_append(tb_arguments_t *args, tb_str_t fragment) {
    tb_buf_add(&args->text, fragment);
    args->scanned += scan(&args->syntax, fragment);
    if (args->syntax.is_whole)
        args->possible_repeat = 0;
}

void tb_arguments_replace(tb_arguments_t *args, tb_str_t text) {
    tb_arguments_t fresh = {.is_cumulative = args->is_cumulative};
    tb_arguments_append(&fresh, text);
    if (extends(text, (tb_str_t){args->text.data, args->taken})) {
        fresh.taken = args->taken;
        fresh.taken_syntax = args->taken_syntax;
    }
    tb_buf_free(&args->text);
    *args = fresh;
}

bool tb_arguments_are_empty(const tb_arguments_t *args) {
    const tb_str_t text = tb_str_trim(tb_buf_str(&args->text));
    return text.len == 0 || tb_str_is(text, "{}");
}

void tb_arguments_add(tb_arguments_t *args, tb_str_t fragment) {
    if (args->text.len == 0 && tb_str_starts(fragment, "{}{"))
        fragment = tb_str_skip(fragment, strlen("{}"));
    const tb_str_t latest = tb_str_skip(tb_buf_str(&args->text), args->possible_repeat);
    const bool repeats = extends(fragment, latest) && begins_object(latest);
    const bool may_be_inner =
        args->syntax.expects_value && !args->is_cumulative && args->possible_repeat == 0;
    if (repeats && !may_be_inner) {
        args->is_cumulative = true;
        tb_arguments_replace(args, fragment);
    } else if (args->taken == 0 && tb_str_is(latest, "{}") && begins_object(fragment)) {
        tb_arguments_replace(args, fragment);
    } else {
        if (repeats && fragment.len > latest.len)
            args->possible_repeat = args->text.len;
        tb_arguments_append(args, fragment);
    }
}

void tb_arguments_end(tb_arguments_t *args) {
    if (args->possible_repeat > 0)
        tb_arguments_replace(args, tb_str_skip(tb_buf_str(&args->text), args->possible_repeat));
}

size_t tb_arguments_settled_len(const tb_arguments_t *args) {
    const tb_str_t text = tb_buf_str(&args->text);
    const bool is_object = args->syntax.depth > 0 || args->syntax.is_whole;
    if (args->taken == 0 && (!is_object || tb_str_is(text, "{}") || !begins_object(text)))
        return 0;
    return args->possible_repeat > 0 ? args->possible_repeat : args->scanned;
}

void tb_arguments_take(tb_arguments_t *args, size_t len, tb_buf_t *out) {
    if (len <= args->taken)
        return;
    add_escaped(out, &args->taken_syntax,
                (tb_str_t){args->text.data + args->taken, len - args->taken});
    args->taken = len;
}

/* ---- The whole arguments ---- */

static bool has_long_number(tb_str_t object) {
    size_t digits = 0;
    for (size_t i = 0; i < object.len && digits <= EXACT_DIGITS_MAX; i++)
        digits = isdigit((unsigned char)object.ptr[i]) ? digits + 1 : 0;
    return digits > EXACT_DIGITS_MAX;
}

/* Numbers are compared as doubles, so an object with a long one, such as an id, counts as spelled.
 */
tb_str_t tb_arguments_fingerprint(tb_pool_t *pool, tb_str_t object) {
    tb_buf_t meaning = {0};
    if (has_long_number(object))
        tb_buf_add(&meaning, object);
    else
        tb_meaning_add_json(&meaning, object);
    const tb_hash_t hash = tb_sha256(tb_buf_str(&meaning));
    tb_buf_free(&meaning);
    return tb_pool_copy(pool, tb_str(hash.hex));
}

/* Reads one object, or a string that holds one. */
static bool read_value(tb_pool_t *pool, tb_str_t text, tb_str_t *object, tb_err_t *err) {
    text = tb_escape_controls(pool, tb_str_trim(text));
    const tb_json_t *string = tb_str_starts(text, "\"") ? tb_json_read(pool, text, err) : NULL;
    if (string)
        text = tb_escape_controls(pool, string->string);
    return tb_json_object_text(pool, text, object, err);
}

/* Reads objects that follow each other, if all that are not empty are the same. */
static bool read_copies(tb_pool_t *pool, tb_str_t text, tb_str_t *object, tb_err_t *err) {
    tb_str_t kept = TB_STR("{}"), fingerprint = TB_STR("");
    for (bool ok = true; text.len > 0;) {
        const tb_str_t copy = {text.ptr, scan(&(tb_syntax_t){0}, text)};
        text = tb_str_skip(text, copy.len);
        tb_pool_t *scratch = tb_pool_new();
        tb_str_t next;
        if (!read_value(scratch, copy, &next, err)) {
            ok = false;
        } else if (tb_str_is(kept, "{}")) {
            kept = tb_str_is(next, "{}") ? kept : tb_pool_copy(pool, next);
        } else if (!tb_str_is(next, "{}")) {
            if (fingerprint.len == 0)
                fingerprint = tb_arguments_fingerprint(pool, kept);
            ok = tb_str_eq(fingerprint, tb_arguments_fingerprint(scratch, next)) ||
                 tb_fail(err, "several JSON objects in place of one");
        }
        tb_pool_free(scratch);
        if (!ok)
            return false;
    }
    *object = kept;
    return true;
}

bool tb_arguments_read(tb_pool_t *pool, tb_str_t text, tb_str_t *object, tb_err_t *err) {
    return tb_json_object_text(pool, text, object, err) || read_copies(pool, text, object, err);
}
