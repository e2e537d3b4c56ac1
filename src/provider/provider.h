/* A provider translates: an assignment into a request, and the response's events into an answer. It
 * does no I/O, and never sees the key. */
#pragma once

#include "net/sse.h"
#include "net/url.h"
#include "provider/builder.h"

#include <jansson.h>

typedef struct tb_provider tb_provider_t;

/* Where a turn goes. */
typedef struct {
    const tb_provider_t *provider;
    tb_url_t base_url;
    tb_str_t model;
    uint32_t max_tokens;
    const char *max_tokens_field; /* NULL leaves it to the provider. */
} tb_target_t;

/* A POST of JSON. */
typedef struct {
    const char *path;       /* Follows the base URL's. */
    const char *key_prefix; /* The header line that carries the key, up to the key. */
    const char *header;     /* One more line, or NULL. */
    tb_buf_t body;
} tb_post_t;

/* What a provider works with during one turn. */
typedef struct {
    tb_pool_t *pool; /* Lasts as long as the turn; the assignment does not. */
    const tb_target_t *target;
    tb_str_t extra; /* The model's further settings: a JSON object, which has been checked. */
    tb_builder_t *builder;
    bool has_stop_reason, cut_short; /* The provider sets these, once its stream has said so. */
    void *state; /* `state_size` bytes of the provider's own, at first zeroed. */
} tb_translation_t;

struct tb_provider {
    const char *name;
    /* Set by a provider that needs no server and no key. It then has none of the rest. */
    void (*answer)(tb_builder_t *builder, const tb_assignment_t *assignment);

    const char *base_url; /* The vendor's. */
    size_t state_size;
    void (*encode)(tb_translation_t *tr, const tb_assignment_t *assignment, tb_post_t *post);
    /* Takes each event that reports no error, both parsed and as text, until the answer has ended.
     */
    void (*decode)(tb_translation_t *tr, const json_t *event, tb_str_t text);
    /* Set if no event marks the answer's end. The end of the body, or [DONE], then ends one that
     * has a stop reason, and this writes its provider state, if it needs any. */
    void (*put_state)(tb_buf_t *out, const tb_translation_t *tr);
};

extern const tb_provider_t tb_provider_anthropic, tb_provider_echo, tb_provider_gemini,
    tb_provider_openai;
extern const tb_provider_t *const tb_providers[]; /* Ends with NULL. */

const tb_provider_t *tb_provider_find(tb_str_t name); /* In any letter case. NULL if unknown. */
