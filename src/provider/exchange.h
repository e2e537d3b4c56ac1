/* One turn with a provider, without the I/O: the request to send, then the response as it comes. */
#pragma once

#include "provider/provider.h"

#define TB_ERROR_BODY_MAX (64 * TB_KIB) /* What is read of a response that is no event stream. */

typedef struct tb_exchange tb_exchange_t;

/* `pool` and `target` must outlive the exchange. `sink` gets the answer's text and calls. */
TB_NOT_NULL tb_exchange_t *tb_exchange_new(tb_pool_t *pool, const tb_target_t *target,
                                           tb_sink_t *sink, void *ctx);
void tb_exchange_free(tb_exchange_t *exchange); /* Accepts NULL. */

/* Fills `post`, whose body the caller frees, or returns false if there is an ending without
 * one. Keeps nothing of `assignment`. */
bool tb_exchange_begin(tb_exchange_t *exchange, const tb_assignment_t *assignment, tb_post_t *post);
/* Returns false if the body will be an error, and no answer. */
bool tb_exchange_head(tb_exchange_t *exchange, int status, const char *content_type);
void tb_exchange_feed(tb_exchange_t *exchange, tb_str_t bytes);
/* No more will come, so there is an ending afterwards. `cause` is the fault to report if what came
 * was neither a whole answer nor an error, or NULL if the body ended in good order. */
void tb_exchange_end(tb_exchange_t *exchange, const tb_turn_error_t *cause);
/* As tb_builder_ending. It lives as long as the exchange. */
const tb_event_t *tb_exchange_ending(const tb_exchange_t *exchange);
