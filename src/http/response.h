/* The response to one request: the provider's, as a relayed turn's events bring it, or our own.
 *
 * Clients act on a status, so nothing is written until it is certain. A stream's head goes out with
 * the provider's, and any other head waits for its body. Only a stream that has waited for
 * http.max_header_wait gets a head of our own; an error can then only be an event in that stream.
 */
#pragma once

#include "http/connection.h"
#include "turn/relayed.h"

typedef struct tb_http_response tb_http_response_t;

/* Borrows `head` and `conversation`, a buffer that is "" until its id is known. */
tb_http_response_t *tb_http_response_new(tb_http_conn_t *conn, const tb_http_head_t *head,
                                         tb_protocol_t protocol, const char *conversation);
void tb_http_response_free(tb_http_response_t *response); /* Hangs up on its turn. */

/* Starts the clock for a stream's head. A second call does nothing. */
void tb_http_response_expect_stream(tb_http_response_t *response, const tb_conf_t *conf);
tb_agent_t *tb_http_response_agent(tb_http_response_t *response); /* To open the turn with. */
void tb_http_response_drained(tb_http_response_t *response);      /* The client has caught up. */

/* Each of these two completes the response. */
void tb_http_response_json(tb_http_response_t *response, tb_str_t body);
void tb_http_response_error(tb_http_response_t *response, const tb_api_error_t *error);
