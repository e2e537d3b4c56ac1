/* JSON: one reader and one writer, which everything else uses.
 *
 * The reader (reader.h) takes the syntax of RFC 8259 and nothing more, within limits on depth and
 * size. It gives a tree in which keys and strings are decoded, with U+FFFD in place of bad UTF-8
 * and lone surrogates. Every value also has its span: the part of the text that it was read from.
 *
 * Spans are how a value passes through unchanged. A tool's input or schema is checked once, by
 * tb_json_object_text below. From then on it is text, which the writer (writer.h) copies into log
 * lines and requests. Nothing is rebuilt from a tree, so no number is ever rounded. */
#pragma once

#include "json/reader.h"
#include "json/writer.h"

/* Checks that `text` is one object, at most TB_JSON_DEPTH_MAX deep, and gives a copy that can be
 * placed in a line of JSON: no white space between tokens, and valid Unicode. Blank text, `null`
 * and `""`, which are how other programs write "no arguments", give `{}`. A key with a NUL and a
 * number beyond the range of a double are refused, since many parsers cannot read them. */
bool tb_json_object_text(tb_pool_t *pool, tb_str_t text, tb_str_t *object, tb_err_t *err);

/* Whether two values mean the same: numbers are compared as doubles, and the order of members does
 * not count. False if either is NULL. `pool` is for temporary lists. */
bool tb_json_equal(tb_pool_t *pool, const tb_json_t *a, const tb_json_t *b);
