/* Decoding, validating, repairing and truncating UTF-8. */
#pragma once

#include "core/buf.h"
#include "core/err.h"
#include "core/pool.h"

#include <stdint.h>

#define TB_REPLACEMENT "\xef\xbf\xbd"

/* Decodes the first character of `text`, which must not be empty. Returns its length in bytes, or 0
 * if it is malformed or incomplete. */
size_t tb_utf8_next(tb_str_t text, uint32_t *code);
size_t tb_utf16_units(uint32_t code);
/* How many bytes at the start are valid UTF-8 that needs no escape in a JSON string. */
size_t tb_utf8_unescaped_prefix(tb_str_t text);
bool tb_utf8_valid(tb_str_t text);
/* The number of the first line that is not valid UTF-8, or 0. */
size_t tb_utf8_first_invalid_line(tb_str_t text);
/* Turns the bytes of a file that a person wrote into text, in place. Every such file goes through
 * this one step. The encoding is UTF-8, and no other is guessed. A byte order mark is removed, and
 * a CR with no LF after it becomes LF. A NUL byte is an error that names the file, with errno
 * EILSEQ. Other invalid bytes stay, since they do no harm in a comment; the caller checks the
 * values that it uses. */
bool tb_utf8_from_file(const char *name, char *bytes, size_t *len, tb_err_t *err);
bool tb_utf8_is_continuation(char byte); /* True for any byte of a character but its first. */
/* Returns `text` itself if it is valid, else a copy with U+FFFD for each bad byte. */
tb_str_t tb_utf8_repair(tb_pool_t *pool, tb_str_t text);
/* `bytes` start with UTF-16's byte order mark, which is dropped. A bad unit becomes U+FFFD. */
tb_str_t tb_utf8_from_utf16(tb_pool_t *pool, tb_str_t bytes);
/* Truncates to at most `max` bytes, and never in the middle of a character. */
tb_str_t tb_utf8_cut(tb_str_t text, size_t max);
/* True if there is nothing but white space, in Unicode's sense. */
bool tb_utf8_blank(tb_str_t text);
/* True for a control character, which a terminal could take as a command. Tab and newline count. */
bool tb_utf8_is_control(uint32_t code);
/* Copies as much as fits, with \xNN for control characters and bad bytes. Adds no NUL, and returns
 * the length. */
size_t tb_utf8_escape(char *out, size_t size, tb_str_t text);
void tb_utf8_add_escaped(tb_buf_t *out, tb_str_t text); /* The same, for all of `text`. */
