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
    uint32_t max_tokens;
    const char *max_tokens_field; /* The name of the token limit in a request. If NULL, the provider
                                     chooses. */
} tb_target_t;

/* A POST of JSON. */
typedef struct {
    const char *path;       /* Is appended to the base URL's path. */
    const char *key_prefix; /* The header line that carries the key, up to the key. */
    const char *header;     /* One more line, or NULL. */
    tb_buf_t body;
} tb_post_t;

/* What a provider works with during one turn. */
typedef struct {
    tb_pool_t *pool; /* Lasts as long as the turn; the assignment does not. */
    const tb_target_t *target;
    const tb_json_t *extra; /* The model's `extra` settings, checked. NULL if there are none. */
    tb_builder_t *builder;
    bool has_stop_reason, cut_short; /* Set by the provider from its stream. */
    void *state; /* `state_size` bytes of the provider's own, at first zeroed. */
} tb_translation_t;

struct tb_provider {
    const char *name;
    /* Set only by a provider that needs no server and no key. The members below are then unused. */
    void (*answer)(tb_builder_t *builder, const tb_assignment_t *assignment);

    const char *base_url; /* The vendor's own address. */
    size_t state_size;
    void (*encode)(tb_translation_t *tr, const tb_assignment_t *assignment, tb_post_t *post);
    /* Is given each event that reports no error, until the answer has ended. `event` dies on
     * return. */
    void (*decode)(tb_translation_t *tr, const tb_json_t *event);
    /* Set only if the protocol has no event that ends an answer. The answer then ends with the body
     * or at [DONE], provided that it has a stop reason. This function writes the answer's provider
     * state, or nothing if it needs none. */
    void (*put_state)(tb_buf_t *out, const tb_translation_t *tr);
};

extern const tb_provider_t tb_provider_anthropic, tb_provider_echo, tb_provider_gemini,
    tb_provider_openai;
extern const tb_provider_t *const tb_providers[]; /* Ends with NULL. */

const tb_provider_t *tb_provider_find(tb_str_t name); /* In any letter case. NULL if unknown. */
