/* A completion is one request to a provider and its response, without the I/O. The caller sends the
 * request that tb_completion_begin makes, and feeds in the response as it arrives, until there is
 * an ending: the whole answer, or an error. */
#pragma once

#include "provider/provider.h"

#define TB_ERROR_BODY_MAX (64 * TB_KIB) /* What is read of a response that is no event stream. */

typedef struct tb_completion tb_completion_t;

/* `pool` and `target` must outlive the completion. `sink` gets the answer's text and calls. */
TB_NOT_NULL tb_completion_t *tb_completion_new(tb_pool_t *pool, const tb_target_t *target,
                                               tb_sink_t *sink, void *ctx);
void tb_completion_free(tb_completion_t *completion); /* Accepts NULL. */

/* Fills `post`, whose body the caller frees. Returns false if no request is needed, because there
 * is an ending already. Keeps nothing of `assignment`. */
bool tb_completion_begin(tb_completion_t *completion, const tb_assignment_t *assignment,
                         tb_post_t *post);
/* What tb_completion_begin has left out or changed. A complete answer has the same as its notice.
 */
const tb_notes_t *tb_completion_notes(const tb_completion_t *completion);
/* Returns false if the body will be an error, and no answer. */
bool tb_completion_head(tb_completion_t *completion, int status, const char *content_type);
void tb_completion_feed(tb_completion_t *completion, tb_str_t bytes);
/* Says that the response is over. There is always an ending afterwards. `cause` is the error to
 * report if the response held neither a whole answer nor an error; it is NULL if the body ended
 * normally. */
void tb_completion_end(tb_completion_t *completion, const tb_turn_error_t *cause);
/* As tb_builder_ending. The event lives as long as the completion. */
const tb_event_t *tb_completion_ending(const tb_completion_t *completion);
tb_usage_t tb_completion_usage(const tb_completion_t *completion); /* As reported so far. */
size_t tb_completion_size(const tb_completion_t *completion); /* About the bytes that it holds. */
