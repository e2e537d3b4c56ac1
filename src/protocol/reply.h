/* What we write to an agent ourselves, in the shape that its protocol gives it. */
#pragma once

#include "conf/conf.h"
#include "core/buf.h"
#include "protocol/protocol.h"

/* Agents know a prompt that is too long only by their own vendor's status, code and words. */
tb_api_error_t tb_reply_too_long(tb_protocol_t protocol, tb_str_t providers_message);
/* The HTTP status for an error. Codex retries a 403, so Responses has 400 in its place. */
int tb_reply_status(tb_protocol_t protocol, const tb_api_error_t *error);
/* The body of a response that has that status. */
void tb_reply_error(tb_buf_t *out, tb_protocol_t protocol, const tb_api_error_t *error);
/* The bytes that end a stream whose status has been sent already. */
void tb_reply_stream_error(tb_buf_t *out, tb_protocol_t protocol, const tb_api_error_t *error);
/* The same for Responses, in two events. `response` is the response's members but for its error, or
 * empty if they are not known. */
void tb_reply_responses_failure(tb_buf_t *out, const tb_api_error_t *error,
                                uint64_t sequence_number, tb_str_t response);
/* The start and the end of an event whose name is also the `type` in its data. */
void tb_reply_open_event(tb_buf_t *out, const char *type);
void tb_reply_close_event(tb_buf_t *out);
/* An event that only keeps a silent stream open. `user_agent` is the request's header, or empty. */
void tb_reply_keepalive(tb_buf_t *out, tb_protocol_t protocol, tb_str_t user_agent);
/* The body for GET /v1/models, which both OpenAI's and Anthropic's clients can read. */
void tb_reply_models(tb_buf_t *out, const tb_conf_t *conf, const tb_client_conf_t *client);
