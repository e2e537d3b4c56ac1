/* JSON. jansson parses it. What only passes through (tool inputs, schemas) stays text, because a
 * parser would round its numbers; so documents are written as text too. */
#pragma once

#include "core/buf.h"
#include "core/err.h"
#include "core/pool.h"

#include <jansson.h>
#include <stdint.h>

/* A value of two bytes takes two hundred once it is parsed. Keys count as values. */
#define TB_JSON_VALUES_MAX 1000000

/* How many keys and values a parse would find. It takes any text, and no memory. */
size_t tb_json_count_values(tb_str_t text);

/* Any value of at most TB_JSON_VALUES_MAX parts. Bad UTF-8 and lone surrogates become U+FFFD, and
 * every number is a real. The caller releases the result with json_decref. On failure returns NULL
 * and fills `err`, which quotes nothing of the text. */
json_t *tb_json_parse(tb_str_t text, tb_err_t *err);
/* With no limit on the parts, for our own files: whatever was stored must load. */
json_t *tb_json_parse_stored(tb_str_t text, tb_err_t *err);
/* These accept NULL and any type, and then give "" or 0. The string lives as long as `object`. */
tb_str_t tb_json_text(const json_t *object, const char *key);
uint64_t tb_json_count(const json_t *object, const char *key);

/* Writes a quoted string, with U+FFFD for bad UTF-8. */
void tb_json_put(tb_buf_t *out, tb_str_t text);
/* At most how many bytes that takes between the quotes, for valid UTF-8. */
size_t tb_json_size(tb_str_t text);
/* Writes `,"key":` and the quoted string. */
void tb_json_put_field(tb_buf_t *out, const char *key, tb_str_t text);
void tb_json_put_optional(tb_buf_t *out, const char *key, tb_str_t text); /* Unless it is empty. */
/* Writes a comma, unless `out` ends where an array or object opens. */
void tb_json_put_comma(tb_buf_t *out);

#define TB_JSON_DEPTH_MAX 100

/* For a document with parts by many writers, none of whom may spoil it for the rest. If
 * tb_json_parse refuses it, this leaves out what jansson cannot take of valid JSON: the contents of
 * whatever is nested deeper than TB_JSON_DEPTH_MAX, and the spelling of keys that hold a NUL. */
json_t *tb_json_parse_outline(tb_str_t text, tb_err_t *err);

/* Checks that `text` is one object, at most TB_JSON_DEPTH_MAX deep, and gives a copy that can be
 * placed in a line of JSON: no white space between tokens, and valid Unicode. Blank text, `null`
 * and `""`, which are how others write "no arguments", give `{}`. */
bool tb_json_object_text(tb_pool_t *pool, tb_str_t text, tb_str_t *object, tb_err_t *err);

/* These find a value's own text inside text that a parse has accepted. */

/* Empty if `object` is no object or lacks the member. `key` is matched as it is spelled. */
tb_str_t tb_json_member(tb_str_t object, const char *key);
/* Takes the next item from `items`, which starts as the text of an array. False at its end. */
bool tb_json_next_item(tb_str_t *items, tb_str_t *item);
/* Likewise for an object's members. `key` is as spelled, without its quotes. */
bool tb_json_next_member(tb_str_t *members, tb_str_t *key, tb_str_t *value);
