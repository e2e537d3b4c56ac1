/* What conversations are made of, in a form that belongs to no provider and no protocol. These
 * types own nothing: each use says who does. */
#pragma once

#include "core/pool.h"
#include "history/cutback.h"

#include <stdint.h>

typedef enum { TB_USER, TB_ASSISTANT, TB_TOOL, TB_ROLE_UNKNOWN } tb_role_t;
/* Until turn/validate.c has looked at its bytes, a TB_PDF from an agent may be any file. */
typedef enum { TB_TEXT, TB_IMAGE, TB_PDF, TB_BLOCK_UNKNOWN } tb_block_type_t;

typedef struct {
    tb_block_type_t type;
    tb_str_t data; /* The text, or the raw bytes of the image or the PDF. */
    tb_str_t media_type;
    tb_str_t name; /* A PDF's file name, or empty. */
} tb_block_t;

typedef struct {
    tb_str_t id;
    tb_str_t name;
    tb_str_t input;      /* A JSON object. */
    tb_str_t mcp_server; /* The one that runs it, or empty. Only written to the log. */
} tb_tool_call_t;

typedef struct {
    tb_str_t name;
    tb_str_t description;
    tb_str_t parameters; /* A JSON Schema. */
    bool is_remote;      /* Tightbeam runs its calls, not the agent. */
    /* What a remote tool's server says about all of its tools. Never stored: turn/tools.c adds it
     * to one tool's description. */
    tb_str_t instructions;
    tb_str_t mcp_server; /* The name of a remote tool's server. */
} tb_tool_t;

typedef struct {
    tb_role_t role;
    tb_block_t *blocks;
    size_t block_count;
    tb_tool_call_t *calls;
    size_t call_count;
    tb_str_t call_id; /* The call that a tool's result answers. */
    bool is_error;
    tb_str_t agent;
    tb_str_t provider_state; /* A JSON object that only the provider reads, or empty. */
} tb_message_t;

/* The numbers of these three enums are those of the gRPC contract. */
typedef enum { TB_STOP_NONE, TB_END_TURN, TB_TOOL_USE, TB_MAX_TOKENS } tb_stop_t;
typedef enum {
    TB_ERROR_OTHER,
    TB_ERROR_CONFIG,
    TB_ERROR_INPUT,
    TB_ERROR_TOO_LONG,
    TB_ERROR_THINKING
} tb_error_kind_t;
#define TB_ERROR_KINDS (TB_ERROR_THINKING + 1)

/* Whose error it is. A status alone cannot tell: both we and a provider may say 500 or 507. */
typedef enum {
    TB_FROM_UNKNOWN,   /* An older Job or log does not say. */
    TB_FROM_TIGHTBEAM, /* Our limits, our disk, our Jobs and their credential directories. */
    TB_FROM_PROVIDER,  /* The provider refused, gave a bad answer, or could not be reached. */
} tb_error_origin_t;

typedef struct {
    uint64_t input_tokens;  /* The whole prompt, cached or not. */
    uint64_t output_tokens; /* With the reasoning. */
    /* Each of these is a part of one of the two above. */
    uint64_t cached_input_tokens;      /* Read from the provider's cache. */
    uint64_t cache_write_input_tokens; /* Written to it. */
    uint64_t reasoning_tokens;
    uint64_t cache_write_1h_input_tokens; /* Of those written, the ones that are kept an hour. */
} tb_usage_t;

typedef struct {
    tb_message_t msg;
    tb_stop_t stop;
    tb_usage_t usage;
    /* What the model thought, if its provider state does not tell. Only for the log. */
    tb_str_t reasoning;
    bool is_replay; /* Only in an event for an agent: the answer comes from the log. */
    /* What the request left out. A Job names options, and the engine adds what notice.h has. It is
     * not written to the log. */
    tb_str_t notice;
    tb_str_t
        stop_sequence; /* Only within the Job: the one that ended the answer, if it is known. */
} tb_answer_t;

/* Why a turn failed. */
typedef struct {
    int32_t code; /* The provider's HTTP status, or the nearest one. */
    tb_error_kind_t kind;
    tb_error_origin_t origin;
    uint32_t retry_after_ms;
    tb_str_t message;
    bool has_begun;   /* The provider took the request, and so bills it. */
    tb_usage_t usage; /* What the provider had reported by then. */
    bool is_unbilled; /* From a Job: the provider was not reached, or turned the request down. */
    bool has_waited;  /* The turn began after the wait that the error before it asked for. */
    tb_cutbacks_t remedy; /* From a Job: what the error's wording calls for, among TB_REMEDIES. */
    bool is_database_outage; /* See tb_database_error. It is not stored in the log. */
    /* Only in an event for an agent. */
    bool is_worth_retrying; /* A retry can succeed, as it is sent plainer or smaller. */
    tb_str_t notice;        /* What the request left out, or the history has lost. See notice.h. */
} tb_turn_error_t;

extern const char *const tb_role_names[TB_ROLE_UNKNOWN];
extern const char *const tb_stop_names[TB_MAX_TOKENS + 1];
extern const char *const tb_error_kind_names[TB_ERROR_KINDS];
extern const char *const tb_error_origin_names[TB_FROM_PROVIDER + 1]; /* "" if it is unknown. */

/* The code of our own error for a log that cannot be written. */
#define TB_LOG_FAILURE_CODE 507
/* And of that for a turn or a task that was cancelled. It is nginx's "client closed request". */
#define TB_CANCELLED_CODE 499
#define TB_CANCELLED_TEXT "the task was cancelled"

/* Borrows `message`. */
static inline tb_turn_error_t tb_own_error(int32_t code, tb_error_kind_t kind,
                                           const char *message) {
    return (tb_turn_error_t){code, kind, TB_FROM_TIGHTBEAM, .message = tb_str(message)};
}

/* A log failure that passes by itself, so that agents retry. The turn's messages must be stored. */
static inline tb_turn_error_t tb_database_error(const char *message) {
    tb_turn_error_t error = tb_own_error(503, TB_ERROR_OTHER, message);
    error.is_database_outage = true;
    return error;
}

static inline bool tb_turn_error_is_log_failure(const tb_turn_error_t *error) {
    return error->origin == TB_FROM_TIGHTBEAM &&
           (error->code == TB_LOG_FAILURE_CODE || error->is_database_outage);
}

/* The engine will send a retry in another form, so the same messages may now be answered. */
static inline bool tb_turn_error_is_repaired(const tb_turn_error_t *error) {
    return error->kind == TB_ERROR_TOO_LONG || error->kind == TB_ERROR_THINKING ||
           error->is_worth_retrying;
}

/* A name that is not known gives TB_ROLE_UNKNOWN, TB_END_TURN, TB_ERROR_OTHER or TB_FROM_UNKNOWN.
 */
tb_role_t tb_role_parse(tb_str_t name);
tb_stop_t tb_stop_parse(tb_str_t name);
tb_error_kind_t tb_error_kind_parse(tb_str_t name);
tb_error_origin_t tb_error_origin_parse(tb_str_t name);
void tb_usage_add(tb_usage_t *sum, tb_usage_t usage);
/* A copy that lies wholly in `pool`. */
tb_message_t tb_message_copy(tb_pool_t *pool, const tb_message_t *msg);
bool tb_message_eq(const tb_message_t *a, const tb_message_t *b);
/* The bytes of its text, images, PDFs and calls. */
size_t tb_message_size(const tb_message_t *msg);
/* About its size in a log line or a request. Escapes can make that six times tb_message_size. */
size_t tb_message_json_size(const tb_message_t *msg);
