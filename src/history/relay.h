/* A relayed turn is one whose agent speaks a vendor's HTTP API. The agent's request goes to the
 * provider almost unchanged, and so does the response on its way back. These are the types that
 * pass between the HTTP front end, the engine and the Job for such a turn. They own nothing. */
#pragma once

#include "history/message.h"

typedef enum {
    TB_PROTOCOL_MESSAGES,
    TB_PROTOCOL_CHAT,
    TB_PROTOCOL_RESPONSES,
    TB_PROTOCOL_EMBEDDINGS,
    TB_PROTOCOL_GEMINI,
} tb_protocol_t;
#define TB_PROTOCOLS (TB_PROTOCOL_GEMINI + 1)

/* What a request asks of its protocol. Each is one URL. */
typedef enum {
    TB_ENDPOINT_MESSAGES,
    TB_ENDPOINT_MESSAGES_COUNT,
    TB_ENDPOINT_CHAT,
    TB_ENDPOINT_RESPONSES,
    TB_ENDPOINT_EMBEDDINGS,
    TB_ENDPOINT_GEMINI,
    TB_ENDPOINT_GEMINI_STREAM,
    TB_ENDPOINT_GEMINI_COUNT,
    TB_ENDPOINT_UNKNOWN,
} tb_endpoint_t;

typedef struct {
    const char *name; /* In the log and in an assignment. */
    tb_protocol_t protocol;
    bool counts_tokens; /* It runs no model, and so costs nothing. */
    const char *query;  /* The only query that is passed on, or NULL. */
} tb_endpoint_info_t;

extern const char *const tb_protocol_names[TB_PROTOCOLS];
extern const tb_endpoint_info_t tb_endpoints[TB_ENDPOINT_UNKNOWN];

tb_endpoint_t tb_endpoint_parse(tb_str_t name);

typedef struct {
    tb_str_t name; /* In lower case. */
    tb_str_t value;
} tb_header_t;

typedef struct {
    tb_header_t *items;
    size_t count;
} tb_headers_t;

/* Whether a request's header is the protocol's own, such as a version or a list of betas. No other
 * header of an agent's reaches a provider. */
bool tb_protocol_takes_header(tb_protocol_t protocol, tb_str_t name);

/* ---- To the Job ---- */

/* What a Job says of itself when it asks for work. Only the Job can read its credential directory.
 * A profile starts zeroed, so two can be compared as bytes. An older Job leaves it all zero. */
typedef struct {
    char provider[64];   /* Empty if the directory cannot be read. */
    char model[256];     /* Empty if the directory names none. */
    uint32_t max_tokens; /* 0 if the directory sets none. */
    uint32_t protocols;  /* 1 << protocol, for each that the provider speaks. */
    uint32_t abilities;
} tb_job_profile_t;

#define TB_ABILITY_RELAY 1U
#define TB_ABILITY_OPTIONS 2U
#define TB_ABILITY_PDFS 4U
/* It checks what any assignment assumes, keeps to a budget's limit, and reports usage early. */
#define TB_ABILITY_BUDGET 8U
/* This version's. */
#define TB_ABILITIES (TB_ABILITY_RELAY | TB_ABILITY_OPTIONS | TB_ABILITY_PDFS | TB_ABILITY_BUDGET)
/* The code of our own error for a request that the model's Job cannot relay, or is too old for. */
#define TB_UNSUPPORTED_CODE 501

/* Reasoning that we pass to an agent from a provider of another protocol has this as its signature,
 * or in its id. No provider would take it back, so it is removed from the agent's later requests.
 */
#define TB_UNSIGNED_REASONING "tightbeam_unsigned"
/* What Gemini takes in place of the signature of a call that it did not make. */
#define TB_NO_SIGNATURE "skip_thought_signature_validator"

/* The provider state (message.h) that our log has for one of the answers in a request. */
typedef struct {
    uint32_t answer; /* Its position among the request's answers (answer_keys.h), from 0. */
    tb_str_t state;
} tb_answer_state_t;

/* A request on its way to a provider. */
typedef struct {
    tb_endpoint_t endpoint;
    bool has_query; /* The agent's URL had the endpoint's query. */
    tb_headers_t headers;
    tb_str_t body;
    tb_str_t asked_model;      /* As the agent named it. */
    bool passes_model;         /* That name is sent, unless the credential directory has a model. */
    tb_answer_state_t *states; /* In order. Only of translated answers that this model gave. */
    size_t state_count;
    /* Optional, and not sent to the Job. It saves reading the body again (protocol/demand.h). */
    const struct tb_body_demand *demand;
} tb_relay_request_t;

/* ---- From the Job ---- */

/* The start of the provider's response. */
typedef struct {
    int32_t status;
    bool is_stream;       /* Its status is 200, and its body is server-sent events. */
    tb_headers_t headers; /* Those that an agent may see, `content-type` among them. */
} tb_relay_head_t;

/* What a stream has added to one tool call. */
typedef struct {
    uint32_t index;    /* Calls count from 0, in the order in which they began. */
    tb_str_t id, name; /* Empty unless they are new. */
    tb_str_t input;    /* Need not be JSON. */
    bool replaces;     /* `input` is all of the call's input, and not its next part. */
    bool is_closed;    /* An agent could now run the call. */
} tb_call_part_t;

/* A part of the provider's response, and what it means. For a stream the bytes are whole events.
 * They are in three runs, which follow each other. No run may overtake bytes that still wait. */
typedef struct {
    tb_str_t at_once;
    tb_str_t after_calls;  /* Waits until the calls that are closed by now are in the log. */
    tb_str_t after_ending; /* Waits until the turn's ending is in the log. */
    tb_str_t text;         /* What it adds to the answer's text. */
    tb_call_part_t *calls;
    size_t call_count;
    /* The stream has had more than its opening events. Until then, another model's can replace it.
     */
    bool has_content;
} tb_relay_data_t;

/* What the last event of a relayed turn has besides the answer or the error. */
typedef struct {
    tb_str_t response_id; /* Of the Responses protocol. */
    /* A JSON array, or empty. For Responses it is all the output items, for embeddings a hash of
     * the vectors, and for a count the response. Otherwise it is the parts of the answer that are
     * neither text, thinking nor a call. */
    tb_str_t output;
    tb_str_t note; /* Why the provider stopped an answer early, as with a refusal. */
    /* For an error: the provider's own report of it is among the bytes, so we add none. */
    bool was_reported;
    bool is_translated; /* The provider speaks another protocol than the agent. */
} tb_relay_end_t;

/* ---- For the log ---- */

/* A message of an agent's request, read into the form that belongs to no protocol. A part that is
 * not text is a TB_BLOCK_UNKNOWN, with the part's type as `media_type` and its JSON as `data`.
 * Thinking is left out. A call's input is as the agent wrote it, and need not be JSON. */
typedef struct {
    tb_message_t msg;
    bool is_system;   /* Its role is "system" or "developer"; `msg.role` is then TB_USER. */
    tb_str_t item_id; /* In Responses. */
    tb_str_t tool;    /* Of a result in Gemini, which need have no id. */
} tb_sent_message_t;

typedef struct {
    tb_sent_message_t *items;
    size_t count, capacity;
} tb_sent_messages_t;
