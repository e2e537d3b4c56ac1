/* The outcome of looking through one request: what is to be taken out of it, or why it is refused.
 * The rules are elsewhere (guard.h, references.h). They go on to the end whatever they find, and
 * the first refusal is the one that the agent is told. */
#pragma once

#include "protocol/field.h"
#include "protocol/protocol.h"
#include "json/edit.h"

typedef struct tb_review tb_review_t;

/* A short part of an agent's text, with control characters escaped. */
typedef struct {
    char text[65];
} tb_excerpt_t;

tb_excerpt_t tb_excerpt(tb_str_t text);

/* Borrows both arguments until tb_review_end. */
tb_review_t *tb_review_begin(const tb_api_request_t *request, tb_api_error_t *error);
/* Frees the review. Returns false if the request is refused, or if a field was ambiguous.
 * Otherwise writes the notes, and the new body if something was taken out, as tb_guard_request
 * does. `body` and `changes` may be NULL if there can be nothing to write. */
bool tb_review_end(tb_review_t *review, tb_buf_t *body, tb_buf_t *changes);

/* Has `watch` told the name in each call of tb_review_note. */
void tb_review_watch_notes(tb_review_t *review, void (*watch)(void *ctx, tb_str_t name), void *ctx);

tb_fields_t *tb_review_fields(tb_review_t *review);
/* As tb_field_given. */
const tb_json_t *tb_review_get(tb_review_t *review, const tb_json_t *object, const char *name);
tb_str_t tb_review_get_string(tb_review_t *review, const tb_json_t *object, const char *name);

/* Takes a member or an item out of the request. */
void tb_review_remove(tb_review_t *review, const tb_json_t *value);
/* Notes for the log that the `kind` ("tool" or "field") called `name` was taken out, and why. */
void tb_review_note(tb_review_t *review, const char *kind, tb_str_t name, const char *reason);
/* The message begins with the path of `place`, such as messages[3].content[0]. */
TB_PRINTF(5)
void tb_review_refuse(tb_review_t *review, const tb_json_t *place, int status, const char *code,
                      const char *format, ...);
