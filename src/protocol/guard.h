/* Keeps the provider from becoming the agent's way to the network, to other agents' data, or to a
 * history that is not in our log. tightbeam-http(7) has the rules, under "No way round". */
#pragma once

#include "conf/client.h"
#include "core/buf.h"
#include "protocol/protocol.h"

/* The request's references must have been filled in. If something had to be taken out, `body` gets
 * the new body; otherwise it stays empty, and the request goes on as it is. Each change adds a JSON
 * string to `changes`, an open array, for the log. Those strings are few and short. */
bool tb_guard_request(const tb_api_request_t *request, const tb_model_t *model,
                      const tb_client_conf_t *client, tb_buf_t *body, tb_buf_t *changes,
                      tb_api_error_t *error);
/* Notes in `changes` that a header was dropped, if it is one that chooses an account. */
void tb_guard_note_header(tb_str_t name, tb_buf_t *changes);
/* For a request that has passed the guard: calls `found` with the type of each tool, and the name
 * of each field, that sets the provider to work. */
void tb_guard_find_provider_tools(const tb_api_request_t *request,
                                  void (*found)(void *ctx, tb_str_t type), void *ctx);
