/* A borrowed run of bytes. It may hold NULs and need not end in one; `ptr` may be NULL if empty. */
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

/* Accepts NULL. Inline, so that the compiler measures a literal. */
static inline tb_str_t tb_str(const char *text) {
    return (tb_str_t){text, text ? strlen(text) : 0};
}

/* All but the first `count` bytes, of which there must be that many. */
static inline tb_str_t tb_str_skip(tb_str_t str, size_t count) {
    return count ? (tb_str_t){str.ptr + count, str.len - count} : str;
}

bool tb_str_eq(tb_str_t a, tb_str_t b);
bool tb_str_is(tb_str_t str, const char *text);
bool tb_str_is_one_of(tb_str_t str, const char *const *texts); /* They end with NULL. */
bool tb_str_starts(tb_str_t str, const char *prefix);
bool tb_str_has(tb_str_t str, const char *part);
/* Removes `suffix` from the end of `str`, if it is there. */
bool tb_str_take_end(tb_str_t *str, const char *suffix);
tb_str_t tb_str_skip_bom(tb_str_t str);
tb_str_t tb_str_trim(tb_str_t str); /* Of ASCII white space. */
/* True if each byte is an ASCII letter, a digit or one of `also`. */
bool tb_str_is_word(tb_str_t str, const char *also);
/* True if each byte is visible ASCII, so that the whole is safe in a header. */
bool tb_str_is_visible(tb_str_t str);
/* Copies as much as fits, with a NUL. False if it was cut. */
bool tb_str_copy(char *out, size_t size, tb_str_t str);
/* The number of the line that has the byte at `offset`. The first line is 1. */
size_t tb_str_line_number(tb_str_t text, size_t offset);
/* Takes the next line, without its LF, from `text`. False once nothing is left. */
bool tb_str_next_line(tb_str_t *text, tb_str_t *line);
