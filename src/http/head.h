/* The head of a request: its first line and its headers. */
#pragma once

#include "core/buf.h"
#include "history/relay.h"

#define TB_HTTP_HEAD_MAX (32 * TB_KIB)

typedef enum { TB_METHOD_OTHER, TB_METHOD_GET, TB_METHOD_HEAD, TB_METHOD_POST } tb_http_method_t;

/* The head of a malformed request has as much as could be read. */
typedef struct {
    /* A line for the target, and then two for each header: its name in lower case, and its value.
     * Once the head is whole, no line has a control character but the tab. */
    tb_buf_t lines;
    tb_http_method_t method;
    bool is_version_1_0;
    bool wants_keep_alive;
    bool expects_continue;
    bool is_chunked;
    uint64_t content_length; /* 0 if the body is chunked. */
} tb_http_head_t;

tb_str_t tb_http_head_target(const tb_http_head_t *head);
/* For a loop over all the headers: each call of `next` takes one from what `headers` returned. */
tb_str_t tb_http_head_headers(const tb_http_head_t *head);
bool tb_http_head_next(tb_str_t *headers, tb_header_t *header);
/* The value of the first header with that name. Its `ptr` is NULL if there is none. */
tb_str_t tb_http_head_get(const tb_http_head_t *head, const char *name);
/* Whether there is a header with that name whose value is not `value`, in any case of letters. */
bool tb_http_head_has_other(const tb_http_head_t *head, const char *name, const char *value);
/* Whether any header with that name has `word` in it, in any case of letters. */
bool tb_http_head_mentions(const tb_http_head_t *head, const char *name, const char *word);

/* Whether a header can be written as it is, and can be read in only one way. */
bool tb_header_is_well_formed(tb_header_t header);
