/* The bytes around a response's body, in HTTP/1. */
#pragma once

#include "core/buf.h"

typedef enum {
    TB_BODY_COUNTED,     /* It has a content-length. */
    TB_BODY_CHUNKED,     /* A stream in HTTP/1.1. */
    TB_BODY_UNTIL_CLOSE, /* A stream in HTTP/1.0. */
} tb_http_body_end_t;

typedef struct {
    int status;
    tb_str_t headers; /* Whole lines. */
    tb_http_body_end_t body_end;
    size_t content_length;
    bool keeps_alive;
} tb_http_response_head_t;

void tb_http_put_head(tb_buf_t *out, const tb_http_response_head_t *head);
void tb_http_put_chunk(tb_buf_t *out, tb_str_t bytes); /* An empty one ends the body. */
