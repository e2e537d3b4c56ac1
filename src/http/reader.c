#include "http/reader.h"

#include "http/error.h"

#include <ctype.h>
#include <http_parser.h>
#include <stdlib.h>

struct tb_http_reader {
    http_parser parser;
    tb_http_head_t head;
    size_t head_bytes;
    bool is_in_name;
    bool has_head;
    tb_http_read_t result; /* What the parser was paused for. */
    tb_str_t piece;
};

/* ---- The parser's callbacks. Each text may come in several parts. ---- */

static int add_text(http_parser *parser, const char *text, size_t len) {
    tb_http_reader_t *reader = parser->data;
    tb_buf_add(&reader->head.lines, (tb_str_t){text, len});
    return len > 0 && memchr(text, '\n', len); /* It would be taken for the end of our line. */
}

static int add_to_header(http_parser *parser, bool is_name, const char *text, size_t len) {
    tb_http_reader_t *reader = parser->data;
    tb_buf_t *lines = &reader->head.lines;
    if (reader->has_head)
        return 0; /* What follows a chunked body is ignored. */
    if (reader->is_in_name != is_name)
        tb_buf_puts(lines, "\n");
    reader->is_in_name = is_name;
    const size_t start = lines->len;
    const int failed = add_text(parser, text, len);
    for (size_t i = start; is_name && i < lines->len; i++)
        lines->data[i] = (char)tolower((unsigned char)lines->data[i]);
    return failed;
}

static int on_name(http_parser *parser, const char *text, size_t len) {
    return add_to_header(parser, true, text, len);
}

static int on_value(http_parser *parser, const char *text, size_t len) {
    return add_to_header(parser, false, text, len);
}

static int report(http_parser *parser, tb_http_read_t result) {
    ((tb_http_reader_t *)parser->data)->result = result;
    http_parser_pause(parser, 1);
    return 0;
}

static int on_head(http_parser *parser) {
    return report(parser, TB_READ_HEAD);
}

static int on_body(http_parser *parser, const char *bytes, size_t len) {
    ((tb_http_reader_t *)parser->data)->piece = (tb_str_t){bytes, len};
    return report(parser, TB_READ_BODY);
}

static int on_end(http_parser *parser) {
    return report(parser, TB_READ_END);
}

/* ---- The whole head ---- */

static bool check_head(const tb_http_reader_t *reader, tb_api_error_t *error) {
    const tb_http_head_t *head = &reader->head;
    if (reader->parser.http_major != 1)
        return tb_http_fail(error, 505, "the request is not HTTP/1.1 or HTTP/1.0; use one of them");
    tb_str_t headers = tb_http_head_headers(head);
    for (tb_header_t header; tb_http_head_next(&headers, &header);)
        if (!tb_header_is_well_formed(header))
            return tb_http_fail(error, 400,
                                "a header of the request has a space in its name, or a control "
                                "character; remove that");
    if (tb_http_head_has_other(head, "transfer-encoding", "chunked") ||
        (head->is_chunked && head->is_version_1_0))
        return tb_http_fail(error, 400,
                            "the only transfer-encoding is \"chunked\", in HTTP/1.1; use that, or "
                            "send a content-length");
    return true;
}

static bool finish_head(tb_http_reader_t *reader, tb_api_error_t *error) {
    const http_parser *parser = &reader->parser;
    tb_http_head_t *head = &reader->head;
    reader->has_head = true;
    tb_buf_puts(&head->lines, "\n");
    head->method = parser->method == HTTP_POST   ? TB_METHOD_POST
                   : parser->method == HTTP_GET  ? TB_METHOD_GET
                   : parser->method == HTTP_HEAD ? TB_METHOD_HEAD
                                                 : TB_METHOD_OTHER;
    head->is_version_1_0 = parser->http_minor == 0;
    /* What follows a CONNECT is not HTTP. */
    head->wants_keep_alive = http_should_keep_alive(parser) && parser->method != HTTP_CONNECT;
    head->expects_continue =
        !head->is_version_1_0 && tb_http_head_mentions(head, "expect", "100-continue");
    head->is_chunked = parser->flags & F_CHUNKED;
    head->content_length = parser->flags & F_CONTENTLENGTH ? parser->content_length : 0;
    return check_head(reader, error);
}

/* ---- Reading ---- */

static bool parse(tb_http_reader_t *reader, tb_str_t *input, tb_api_error_t *error) {
    static const http_parser_settings callbacks = {
        .on_url = add_text,
        .on_header_field = on_name,
        .on_header_value = on_value,
        .on_headers_complete = on_head,
        .on_body = on_body,
        .on_message_complete = on_end,
    };
    const size_t room = reader->has_head ? SIZE_MAX : TB_HTTP_HEAD_MAX - reader->head_bytes;
    if (room == 0)
        return tb_http_fail(error, 431,
                            "the request's URL and headers are longer than the limit of %zu KiB; "
                            "send less",
                            TB_HTTP_HEAD_MAX / TB_KIB);
    reader->result = TB_READ_NEEDS_MORE;
    http_parser_pause(&reader->parser, 0);
    const size_t taken = http_parser_execute(&reader->parser, &callbacks, input->ptr,
                                             input->len < room ? input->len : room);
    *input = tb_str_skip(*input, taken);
    if (!reader->has_head)
        reader->head_bytes += taken;
    const enum http_errno fault = HTTP_PARSER_ERRNO(&reader->parser);
    if (fault != HPE_OK && fault != HPE_PAUSED)
        return tb_http_fail(error, 400,
                            "the request is not valid HTTP/1.1 (%s); check the client, and whether "
                            "its base URL should start with http:// or https://",
                            http_errno_description(fault));
    return reader->result != TB_READ_HEAD || finish_head(reader, error);
}

tb_http_read_t tb_http_reader_read(tb_http_reader_t *reader, tb_str_t *input, tb_str_t *piece,
                                   tb_api_error_t *error) {
    do {
        if (!parse(reader, input, error))
            return TB_READ_ERROR;
    } while (reader->result == TB_READ_NEEDS_MORE && input->len > 0);
    *piece = reader->piece;
    return reader->result;
}

tb_http_reader_t *tb_http_reader_new(void) {
    tb_http_reader_t *reader = tb_alloc(sizeof *reader);
    http_parser_init(&reader->parser, HTTP_REQUEST);
    reader->parser.data = reader;
    return reader;
}

void tb_http_reader_free(tb_http_reader_t *reader) {
    if (!reader)
        return;
    tb_buf_wipe(&reader->head.lines); /* It has the token. */
    free(reader);
}

const tb_http_head_t *tb_http_reader_head(const tb_http_reader_t *reader) {
    return &reader->head;
}
