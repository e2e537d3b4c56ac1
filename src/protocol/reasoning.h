/* Takes reasoning out of a request's history. A provider signs or encrypts its reasoning for one
 * model and one account. Any other would refuse it, and must not be sent it. */
#pragma once

#include "core/buf.h"
#include "history/answer_keys.h"
#include "protocol/protocol.h"

/* Whether the reasoning of the answer at that position, from 0, may be sent. */
typedef bool tb_keeps_reasoning_t(void *ctx, const tb_carried_answer_t *answer, size_t position);

/* Asks `keeps` once about each answer, in order. Reasoning that we have translated is always taken
 * out. If anything was, `body` gets the new body and `changes`, an open array, a note for the log.
 */
void tb_reasoning_filter(const tb_api_request_t *request, tb_keeps_reasoning_t *keeps, void *ctx,
                         tb_buf_t *body, tb_buf_t *changes);
