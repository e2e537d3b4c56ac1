/* Writes a model's answer in the protocol of an agent whose request was translated (translate.h):
 * as a stream of events, or as one body. answer_format.h has what differs between the protocols.
 *
 * Reasoning and text are written as they come. Calls are written whole, at the end: until then
 * their arguments may be repaired, and a call may prove to be a repeat or be cut off. */
#pragma once

#include "core/buf.h"
#include "history/turn.h"
#include "protocol/translate.h"

typedef struct tb_answer_writer tb_answer_writer_t;

typedef enum {
    TB_ENDS_TURN,
    TB_ENDS_WITH_CALLS,
    TB_ENDS_CUT,     /* By the token limit. */
    TB_ENDS_REFUSED, /* By the model, or by the provider's content filter. */
} tb_answer_end_t;

/* The writer adds to `out`, which its owner may empty at any time. `pool` and `out` must outlive
 * the writer. It keeps nothing of `request`. */
TB_NOT_NULL tb_answer_writer_t *
tb_answer_writer_new(tb_pool_t *pool, const tb_translated_request_t *request, tb_buf_t *out);
void tb_answer_writer_free(tb_answer_writer_t *writer); /* Accepts NULL. */
size_t tb_answer_writer_size(const tb_answer_writer_t *writer);
/* Whether the bytes so far are events. Nothing is written before the answer has some content, so
 * that an early error can have a status of its own. */
bool tb_answer_writer_has_stream(const tb_answer_writer_t *writer);

void tb_answer_writer_add(tb_answer_writer_t *writer, const tb_event_t *event);

/* One of these three ends the answer. */
void tb_answer_writer_finish(tb_answer_writer_t *writer, const tb_answer_t *answer);
void tb_answer_writer_refuse(tb_answer_writer_t *writer, tb_str_t reason, const tb_usage_t *usage);
/* Returns the response's status. The error's text must not hold the key. */
int tb_answer_writer_fail(tb_answer_writer_t *writer, const tb_turn_error_t *failure);
