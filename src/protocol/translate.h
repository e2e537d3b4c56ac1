/* Reads a Messages, Chat or Responses request into the form that belongs to no protocol, so that
 * the Job can send it to any provider as it sends our own turns.
 *
 * The result depends only on the request, and a longer history only adds messages at its end. That
 * keeps the provider's prompt cache and its signed reasoning valid. What has no counterpart is left
 * out and noted, unless the answer would then be wrong; such a request is refused. */
#pragma once

#include "history/turn.h"
#include "protocol/protocol.h"

/* The form in which the agent expects a call. The model sees every tool as a function. */
typedef enum {
    TB_CALL_FUNCTION,        /* Also every tool of Messages. */
    TB_CALL_LEGACY_FUNCTION, /* Chat's `function_call`, which has no id. */
    TB_CALL_CUSTOM,          /* Its input is plain text. Chat and Responses. */
    /* Items of Responses that have no name. The input is an object, in the member named here. */
    TB_CALL_LOCAL_SHELL, /* `action` of a `local_shell_call`. */
    TB_CALL_SHELL,       /* `action` of a `shell_call`. */
    TB_CALL_APPLY_PATCH, /* `operation` of an `apply_patch_call`. */
    TB_CALL_TOOL_SEARCH, /* `arguments` of a `tool_search_call` whose `execution` is "client". */
} tb_call_kind_t;

/* A tool as the agent knows it. */
typedef struct {
    tb_call_kind_t kind;
    tb_str_t name;
    tb_str_t namespace_name; /* The `namespace` of Responses, or empty. */
} tb_agent_tool_t;

typedef struct {
    /* Has `system`, `tools`, `messages` and `options`, and nothing else. */
    tb_assignment_t assignment;
    tb_str_t notes; /* For the log: a JSON array that says what was left out, or empty. */

    /* For writing the answer. */
    tb_api_request_t request;     /* As the agent sent it. It has `wants_stream`. */
    bool wants_usage;             /* A Chat stream is to end with a chunk that has the usage. */
    tb_agent_tool_t *agent_tools; /* One for each of the assignment's tools. */
    bool has_legacy_functions;
} tb_translated_request_t;

/* The result is in `pool`, and points into `relay`. For a request that counts tokens, pass its
 * assignment to tb_estimate_request_tokens (conversation/estimate.h). */
bool tb_translate_request(tb_pool_t *pool, const tb_relay_request_t *relay,
                          tb_translated_request_t *translated, tb_api_error_t *error);

/* The agent's tool for the name in a model's call. A name that was not offered stays as it is. */
tb_agent_tool_t tb_translated_tool(const tb_translated_request_t *translated, tb_str_t name);
/* The agent's input for the whole input of a model's call. Only that of a TB_CALL_CUSTOM differs,
 * so any other can be passed on in parts. The result is in `pool` or in `input`. */
tb_str_t tb_translated_input(tb_pool_t *pool, tb_call_kind_t kind, tb_str_t input);
