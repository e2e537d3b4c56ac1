/* A string slice: a borrowed pointer and a length. The bytes may contain NUL, and need not end in
 * NUL. `ptr` may be NULL if the length is 0. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <string.h>

typedef struct {
    const char *ptr;
    size_t len;
} tb_str_t;

#define TB_STR(literal) ((tb_str_t){"" literal, sizeof(literal) - 1})
#define TB_BYTES_OF(value) ((tb_str_t){(const char *)&(value), sizeof(value)})
/* The two arguments that "%.*s" takes. */
#define TB_FMT(str) (int)(str).len, (str).len ? (str).ptr : ""

/* Accepts NULL. Inline, so that the length of a literal is known at compile time. */
static inline tb_str_t tb_str(const char *text) {
    return (tb_str_t){text, text ? strlen(text) : 0};
}

/* Drops the first `count` bytes. `count` must not be more than the length. */
static inline tb_str_t tb_str_skip(tb_str_t str, size_t count) {
    return count ? (tb_str_t){str.ptr + count, str.len - count} : str;
}

bool tb_str_eq(tb_str_t a, tb_str_t b);
bool tb_str_is(tb_str_t str, const char *text);
bool tb_str_is_one_of(tb_str_t str, const char *const *texts); /* `texts` ends with NULL. */
/* The position of `name` among `names`, or `otherwise`. */
size_t tb_str_index(tb_str_t name, const char *const *names, size_t count, size_t otherwise);
bool tb_str_starts(tb_str_t str, const char *prefix);
bool tb_str_eq_any_case(tb_str_t a, tb_str_t b); /* Of ASCII letters. */
bool tb_str_has(tb_str_t str, const char *part);
/* Removes `suffix` from the end of `str`, if it is there. */
bool tb_str_take_end(tb_str_t *str, const char *suffix);
tb_str_t tb_str_skip_bom(tb_str_t str);
tb_str_t tb_str_trim(tb_str_t str); /* Removes ASCII white space at both ends. */
/* True if each byte is an ASCII letter, a digit or one of `also`. */
bool tb_str_is_word(tb_str_t str, const char *also);
/* True if each byte is visible ASCII. Such a string is safe in an HTTP header. */
bool tb_str_is_visible(tb_str_t str);
/* Copies as much as fits, and adds a NUL. Returns false if the copy was cut short. */
bool tb_str_copy(char *out, size_t size, tb_str_t str);
/* The number of the line that has the byte at `offset`. The first line is 1. */
size_t tb_str_line_number(tb_str_t text, size_t offset);
/* Takes what comes before the first `separator` from `text`, and drops the separator. False, with
 * no change, if there is none. */
bool tb_str_take_until(tb_str_t *text, char separator, tb_str_t *part);
/* Takes the next line, without its LF, from `text`. False once nothing is left. */
bool tb_str_next_line(tb_str_t *text, tb_str_t *line);
