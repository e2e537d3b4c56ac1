#include "conf/globs.h"

#include "conf/value.h"
#include "core/utf8.h"

static bool is_printable(tb_str_t text) {
    for (uint32_t code; text.len > 0;) {
        const size_t len = tb_utf8_next(text, &code);
        if (len == 0 || tb_utf8_is_control(code))
            return false;
        text = tb_str_skip(text, len);
    }
    return true;
}

bool tb_globs_add(tb_globs_t *globs, tb_str_t pattern, tb_err_t *err) {
    if (pattern.len == 0 || pattern.len > TB_GLOB_MAX || !is_printable(pattern))
        return tb_fail(err, "must hold names of 1 to %d bytes of plain text; write each in quotes",
                       TB_GLOB_MAX);
    if (tb_str_has(pattern, ",") || tb_str_trim(pattern).len < pattern.len)
        return tb_fail(err,
                       "has \"%.*s\", with a comma in it or a space around it; write each name in "
                       "quotes of its own",
                       TB_FMT(pattern));
    if (!tb_value_check(TB_VALUE_PLAIN, "has an entry that", pattern, err))
        return false;
    size_t used = 0;
    TB_GLOBS_EACH (other, globs)
        used += strlen(other) + 1;
    if (used + pattern.len + 1 >= sizeof globs->text)
        return tb_fail(err, "is longer than %zu bytes in all; remove some names, or use *",
                       sizeof globs->text - 1);
    memcpy(globs->text + used, pattern.ptr, pattern.len);
    return true;
}

/* Removes everything up to the end of the first `part` from `text`. */
static bool skip_past(tb_str_t *text, tb_str_t part) {
    if (part.len == 0)
        return true;
    const char *found = text->len ? memmem(text->ptr, text->len, part.ptr, part.len) : NULL;
    if (found)
        *text = tb_str_skip(*text, (size_t)(found - text->ptr) + part.len);
    return found != NULL;
}

/* What comes before the first star must start the text, and what follows the last must end it. For
 * each part between stars the earliest place is the best, so nothing is tried twice. */
bool tb_glob_match(const char *pattern, tb_str_t text) {
    const char *first = strchr(pattern, '*'), *last = strrchr(pattern, '*');
    if (!first)
        return tb_str_is(text, pattern);
    const tb_str_t start = {pattern, (size_t)(first - pattern)};
    if (text.len < start.len || !tb_str_eq((tb_str_t){text.ptr, start.len}, start))
        return false;
    text = tb_str_skip(text, start.len);
    if (!tb_str_take_end(&text, last + 1))
        return false;
    for (const char *star = first; star < last;) {
        const tb_str_t part = {star + 1, strcspn(star + 1, "*")};
        if (!skip_past(&text, part))
            return false;
        star = part.ptr + part.len;
    }
    return true;
}

bool tb_globs_match(const tb_globs_t *globs, tb_str_t text) {
    TB_GLOBS_EACH (pattern, globs)
        if (tb_glob_match(pattern, text))
            return true;
    return false;
}
