/* Reads one HTTP/1 request from bytes that come in any pieces. http-parser knows the syntax. This
 * module collects the head, and refuses what the library lets pass but a proxy could read in
 * another way. */
#pragma once

#include "http/head.h"
#include "protocol/protocol.h"

typedef struct tb_http_reader tb_http_reader_t;

typedef enum {
    TB_READ_NEEDS_MORE, /* All of the input has been taken. */
    TB_READ_HEAD,
    TB_READ_BODY, /* A piece of the body, without the framing of chunks. */
    TB_READ_END,
    TB_READ_ERROR,
} tb_http_read_t;

tb_http_reader_t *tb_http_reader_new(void);
void tb_http_reader_free(tb_http_reader_t *reader); /* Accepts NULL. */
/* Takes bytes from `input`, which is not empty, until there is something to report. `piece` is
 * filled for BODY, and `error` for ERROR. After END or ERROR the reader reads nothing more. */
tb_http_read_t tb_http_reader_read(tb_http_reader_t *reader, tb_str_t *input, tb_str_t *piece,
                                   tb_api_error_t *error);
const tb_http_head_t *tb_http_reader_head(const tb_http_reader_t *reader);
