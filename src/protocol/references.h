/* A Responses request may name an earlier response (`previous_response_id`) or an item of one
 * (`item_reference`) in place of sending it. The provider stores nothing for us, so these are
 * filled in from our own log. */
#pragma once

#include "core/buf.h"
#include "protocol/field.h"
#include "protocol/protocol.h"

typedef struct {
    tb_str_t id;
    bool is_response;
    /* For the caller to fill: the item, or the response's whole input and then its output. */
    bool is_found;
    tb_str_t *items;
    size_t item_count;
} tb_reference_t;

typedef struct {
    tb_reference_t *items; /* The previous response comes first. */
    size_t count;
} tb_references_t;

/* Whether an item of `input` only names one that the provider would have to look up. */
bool tb_item_is_reference(tb_fields_t *fields, const tb_json_t *item);
/* Lists them in `pool`. A request of any other protocol has none. */
bool tb_references_find(tb_pool_t *pool, const tb_api_request_t *request,
                        tb_references_t *references, tb_api_error_t *error);
/* Writes the request's body with the references replaced, and notes that in `changes` as
 * tb_guard_request does. Fails if one was not found, or if the body would pass TB_REQUEST_MAX. */
bool tb_references_fill(const tb_api_request_t *request, const tb_references_t *references,
                        tb_buf_t *body, tb_buf_t *changes, tb_api_error_t *error);
