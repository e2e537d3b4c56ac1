/* What a request's method and URL ask for. */
#pragma once

#include "http/head.h"
#include "protocol/protocol.h"

typedef struct {
    /* Always set: for a URL that we do not serve it is a guess, for the shape of the error. */
    tb_protocol_t protocol;
    tb_endpoint_t endpoint; /* TB_ENDPOINT_UNKNOWN unless the request is for a model. */
    bool lists_models;
    bool has_query;   /* The URL has the endpoint's query. */
    char model[1024]; /* For Gemini: from the URL, decoded. It is UTF-8, and not empty. */
} tb_http_route_t;

/* Accepts the head of a malformed request. Fails for a request that we do not serve. */
bool tb_http_route(const tb_http_head_t *head, tb_http_route_t *route, tb_api_error_t *error);
