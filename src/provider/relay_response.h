/* Passes a provider's response on as it was written, and reads it for the log on the way.
 *
 * A stream passes in whole events. Each is decoded first, which tells what the log must have before
 * an agent may see it (tb_relay_data_t). Any other body is held until it is whole, so that one that
 * is cut off can still become an error with a status of its own. Two things are changed: the key is
 * blanked in whatever is not part of an answer, and a usage chunk that only we asked for is left
 * out. */
#pragma once

#include "core/redact.h"
#include "history/limits.h"
#include "provider/provider.h"

/* A body that is no stream, or all of a stream that waits for the turn's ending. */
#define TB_RELAY_HELD_MAX TB_REQUEST_MAX /* The server takes no more. */
#define TB_RELAY_EVENT_MAX (16 * TB_MIB)
#define TB_RELAY_ERROR_MAX TB_MIB /* An error with a longer body is told in our own words. */

typedef struct tb_relay_response tb_relay_response_t;

/* `pool` and `target` must outlive the response, and `secrets` its end. */
TB_NOT_NULL tb_relay_response_t *tb_relay_response_new(tb_pool_t *pool, const tb_target_t *target,
                                                       tb_secrets_t secrets, tb_endpoint_t endpoint,
                                                       bool hides_usage);
void tb_relay_response_free(tb_relay_response_t *response); /* Accepts NULL. */

/* ---- What comes from the provider, in this order ---- */

void tb_relay_response_header(tb_relay_response_t *response, tb_str_t name, tb_str_t value);
void tb_relay_response_head(tb_relay_response_t *response, int status);
/* Returns true once the answer is over, though the body may go on. */
bool tb_relay_response_feed(tb_relay_response_t *response, tb_str_t bytes);
/* `cause` is NULL if the body ended normally. The call may come before any head. */
void tb_relay_response_end(tb_relay_response_t *response, const tb_turn_error_t *cause);

/* ---- What goes to the controller ---- */

/* Gives the RELAY_HEAD, or a RELAY_DATA with what has come since the last. False if nothing waits.
 * The event is valid until the response is next used. */
bool tb_relay_response_next(tb_relay_response_t *response, tb_event_t *event);
/* COMPLETE or ERROR, after tb_relay_response_end. An error's text may hold the key. */
const tb_event_t *tb_relay_response_ending(const tb_relay_response_t *response);

tb_usage_t tb_relay_response_usage(const tb_relay_response_t *response); /* As reported so far. */
/* The bytes that tb_relay_response_next has yet to give. */
size_t tb_relay_response_waiting(const tb_relay_response_t *response);
size_t tb_relay_response_size(const tb_relay_response_t *response); /* About all that it holds. */
/* Before the end: what has come of a body whose status is an error. It may hold the key. */
tb_str_t tb_relay_response_error_body(const tb_relay_response_t *response);
