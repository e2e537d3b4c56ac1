/* The vendors' protocols. Each provider (Anthropic, OpenAI, Gemini, and the built-in echo)
 * translates in two directions: an assignment into an HTTP request (*_request.c), and the events of
 * the streamed response into an answer. Nothing in this folder does I/O or sees the key, so all of
 * it is tested without a network.
 *
 * The Job drives one request and its response through completion.h. That splits the response into
 * events and hands each to the provider, which adds text and tool calls to a builder (builder.h).
 * The builder keeps the limits and passes the pieces on. A response that reports an error goes to
 * refusal.h, which finds the kind of error.
 *
 * A relayed turn (history/relay.h) in the provider's own protocol is not translated.
 * relay_request.h makes the few changes to the agent's request, and relay_response.h passes the
 * response on. It has the same decoders read the response for the log, through a builder that only
 * observes.
 *
 * Some providers need data of their own, such as signed thinking, sent back with later requests.
 * That is an answer's "provider state": a JSON object that is stored with the message, and is used
 * again only for the same provider and model. */
#pragma once

#include "net/sse.h"
#include "net/url.h"
#include "provider/builder.h"

#include "json/json.h"

typedef struct tb_provider tb_provider_t;

/* Where a turn goes. */
typedef struct {
    const tb_provider_t *provider;
    tb_url_t base_url;
    tb_str_t model;
    uint32_t protocols; /* 1 << protocol, for each that the server speaks. */
    uint32_t max_tokens;
    bool is_limited;       /* The operator has set `max_tokens`; it is not only the default. */
    uint32_t budget_limit; /* Of the assignment. */
    const char *max_tokens_field; /* The name of the token limit in a request. If NULL, the provider
                                     chooses. */
    bool is_api_listed;           /* The credential directory's `api` has set `protocols`. */
} tb_target_t;

/* Whether the server is OpenAI, Azure or Google's Gemini API, but not Vertex. These know every
 * field of their `protocol`, and may store a request unless it has "store":false. */
bool tb_target_is_vendor(const tb_target_t *target, tb_protocol_t protocol);

/* A POST of JSON. */
typedef struct {
    tb_endpoint_t endpoint;
    const char *url;            /* Set by tb_cloud_address, once the body is whole. */
    const char *const *headers; /* Lines that end with NULL. Optional. */
    tb_buf_t body;
} tb_post_t;

#define TB_NOTES_MAX 16

/* What the encoder has left out of a request or changed in it, such as "temperature was left out,
 * since the model does not take it". A note holds no text of the conversation. */
typedef struct {
    tb_str_t items[TB_NOTES_MAX];
    size_t count;
} tb_notes_t;

/* What a provider works with during one turn. */
typedef struct {
    tb_pool_t *pool; /* Lasts as long as the turn; the assignment does not. */
    const tb_target_t *target;
    const tb_json_t *extra; /* The model's `extra` settings, checked. NULL if there are none. */
    size_t tool_count;      /* Of the assignment. */
    uint32_t token_limit;   /* Of the request. 0 for a relayed one. */
    tb_notes_t notes;
    tb_builder_t *builder;
    bool has_stop_reason, cut_short; /* Set by the provider from its stream. */
    size_t size_at_stop;             /* The builder's size when the last stop reason came. */
    tb_str_t response_id;            /* Of the Responses protocol. */
    void *state; /* `state_size` bytes of the provider's own, at first zeroed. */
} tb_translation_t;

typedef void tb_decode_t(tb_translation_t *tr, const tb_json_t *json); /* `json` dies on return. */

/* Reads the answers of one protocol. */
typedef struct {
    size_t state_size;
    /* Is given each event that reports no error, until the answer has ended. */
    tb_decode_t *decode;
    /* Is given the body of an answer that was not streamed. */
    tb_decode_t *decode_whole;
    /* Set only if the protocol has no event that ends an answer. The answer then ends with the body
     * or at [DONE], provided that it has a stop reason. This function writes the answer's provider
     * state, or nothing if it needs none. */
    void (*put_state)(tb_buf_t *out, const tb_translation_t *tr);
    /* Optional. Gives tb_builder_output what has been collected for it, once the answer is over. */
    void (*put_output)(tb_translation_t *tr);
} tb_decoder_t;

extern const tb_decoder_t tb_decoder_chat, tb_decoder_gemini, tb_decoder_messages,
    tb_decoder_responses;

/* Whether `choice`, an item of an event's list, belongs to the answer. Only a relayed request can
 * ask for several. */
bool tb_decoder_is_first_choice(const tb_translation_t *tr, const tb_json_t *list,
                                const tb_json_t *choice);
/* Ends the answer of a protocol that has no event for that. */
void tb_decoder_finish(const tb_decoder_t *decoder, const tb_translation_t *tr);

struct tb_provider {
    const char *name;
    /* Set only by a provider that needs no server and no key. The members below are then unused. */
    void (*answer)(tb_translation_t *tr, const tb_assignment_t *assignment);

    const char *base_url; /* The vendor's own address. */
    uint32_t protocols;   /* 1 << protocol, for each that all of its servers speak. */
    void (*encode)(tb_translation_t *tr, const tb_assignment_t *assignment, tb_post_t *post);
    const tb_decoder_t *decoder; /* For the answers to what `encode` makes. */
};

extern const tb_provider_t tb_provider_anthropic, tb_provider_echo, tb_provider_gemini,
    tb_provider_openai;
extern const tb_provider_t *const tb_providers[]; /* Ends with NULL. */

const tb_provider_t *tb_provider_find(tb_str_t name); /* In any letter case. NULL if unknown. */
