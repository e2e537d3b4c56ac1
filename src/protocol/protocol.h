/* The vendors' HTTP APIs, from the side of a server: what agents send, and what they understand as
 * an answer of our own. src/provider has the other side, on which we are the client. Nothing in
 * this folder does I/O.
 *
 * A request's body is read once (this header). What refers to earlier answers is filled in
 * (references.h), and what would reach past Tightbeam is taken out or refused (guard.h). The body
 * is never rebuilt from its tree; a few spans of it are replaced. reply.h writes our errors and
 * keep-alives in each protocol's shape.
 *
 * For a model of another protocol, translate.h reads the request, and answer.h writes the answer.
 */
#pragma once

#include "history/relay.h"
#include "json/reader.h"

/* An error of our own, for an agent. */
typedef struct {
    /* 403 stands for whatever a retry cannot fix; tb_reply_status turns it into the status that is
     * sent. */
    int status;
    const char *code; /* Optional, for programs: as "model_not_found". */
    tb_err_t cause;
} tb_api_error_t;

/* The code on which Anthropic's SDK stops using a thread, and sends whole histories. */
#define TB_CODE_NO_THREADS "thread_unsupported_request"
/* The code on which OpenAI's clients shorten their history. */
#define TB_CODE_TOO_LONG "context_length_exceeded"

typedef struct {
    tb_endpoint_t endpoint;
    const tb_json_t *root; /* An object. */
    tb_str_t model;        /* Empty for Gemini, whose URL names the model. */
    bool wants_stream;     /* False for Gemini, whose URL says so. */
} tb_api_request_t;

/* Refuses a body that is not one JSON object in UTF-8, is past the limits of json/reader.h, repeats
 * a key anywhere, or names no model. The result is in `pool` and points into `body`. */
bool tb_api_request_read(tb_pool_t *pool, tb_endpoint_t endpoint, tb_str_t body,
                         tb_api_request_t *request, tb_api_error_t *error);

/* Appends the messages of the request's history, without a system prompt that is a field of its
 * own. The list and its messages are in `pool`, and point into the tree. */
void tb_api_request_messages(tb_pool_t *pool, const tb_api_request_t *request,
                             tb_sent_messages_t *messages);
/* The same for one item of a history, which may hold several messages or none. */
void tb_protocol_read_item(tb_pool_t *pool, tb_protocol_t protocol, const tb_json_t *item,
                           tb_sent_messages_t *messages);
/* The text of the system prompt that is a field of the request's own, or "". */
tb_str_t tb_api_request_system(tb_pool_t *pool, const tb_api_request_t *request);
/* The names of the tools that the request offers; for a tool with no name, its type. */
tb_str_t *tb_api_request_tool_names(tb_pool_t *pool, const tb_api_request_t *request,
                                    size_t *count);
