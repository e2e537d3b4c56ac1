#include "provider/schema_pattern.h"

#include <ctype.h>

#define NO_CHARACTER (-1) /* For what cannot be compared as the end of a range. */

typedef struct {
    tb_str_t rest;
    bool only_common_syntax, has_failed;
} scanner_t;

static bool take(scanner_t *s, const char *text) {
    const bool is_next = tb_str_starts(s->rest, text);
    s->rest = tb_str_skip(s->rest, is_next ? strlen(text) : 0);
    return is_next;
}

/* Takes one byte, or a backslash and the byte after it. */
static int take_character(scanner_t *s) {
    const bool is_escaped = take(s, "\\");
    if (s->rest.len == 0) {
        s->has_failed = true;
        return NO_CHARACTER;
    }
    const unsigned char byte = (unsigned char)s->rest.ptr[0];
    s->rest = tb_str_skip(s->rest, 1);
    if (!is_escaped || !isalnum(byte))
        return byte < 0x80 ? byte : NO_CHARACTER;
    s->has_failed |= s->only_common_syntax && !strchr("bBdDsSwWfnrtvxu", byte);
    for (int digits = byte == 'u'   ? 4
                      : byte == 'x' ? 2
                                    : 0;
         digits > 0 && s->rest.len > 0 && isxdigit((unsigned char)s->rest.ptr[0]); digits--)
        s->rest = tb_str_skip(s->rest, 1);
    return NO_CHARACTER;
}

static bool starts_with_class(tb_str_t text) {
    return text.len > 1 && text.ptr[0] == '\\' && text.ptr[1] && strchr("dDsSwW", text.ptr[1]);
}

/* Takes what follows a `[`. */
static void take_set(scanner_t *s) {
    take(s, "^");
    s->has_failed |= s->only_common_syntax && tb_str_starts(s->rest, "]");
    while (!s->has_failed && !take(s, "]")) {
        const bool follows_class = starts_with_class(s->rest);
        const int low = take_character(s);
        if (tb_str_starts(s->rest, "-]") || !take(s, "-"))
            continue;
        /* Only JavaScript takes [\w-.]. */
        s->has_failed |= s->only_common_syntax && (follows_class || starts_with_class(s->rest));
        const int high = take_character(s);
        s->has_failed |= high != NO_CHARACTER && high < low;
    }
}

bool tb_schema_pattern_compiles(tb_str_t pattern, bool only_common_syntax) {
    scanner_t s = {pattern, .only_common_syntax = only_common_syntax};
    size_t open_groups = 0;
    bool can_repeat = false;
    while (!s.has_failed && s.rest.len > 0) {
        const bool could_repeat = can_repeat;
        can_repeat = false;
        if (take(&s, "(")) {
            open_groups++;
            s.has_failed = !take(&s, "?:") && take(&s, "?") && only_common_syntax;
        } else if (take(&s, "*") || take(&s, "+") || take(&s, "?")) {
            s.has_failed = !could_repeat;
            take(&s, "?");
        } else if (take(&s, ")")) {
            s.has_failed = open_groups-- == 0;
            can_repeat = true;
        } else if (take(&s, "[")) {
            take_set(&s);
            can_repeat = true;
        } else if (!take(&s, "|") && !take(&s, "^")) {
            take_character(&s);
            can_repeat = true;
        }
    }
    return !s.has_failed && open_groups == 0;
}
