/* The console's answers. All of them leave through here, so that none lacks the headers that keep a
 * browser from running, framing or caching it. Each function frees the request. */
#pragma once

#include "net/httpd.h"

/* One of the page's own files. Only these may be shown as a document. */
void tb_console_send_file(tb_httpd_request_t *request, const char *content_type, tb_str_t bytes);
/* What may hold an agent's text or image. */
void tb_console_send_data(tb_httpd_request_t *request, const char *content_type, tb_str_t bytes);
void tb_console_send_json(tb_httpd_request_t *request, tb_str_t json);
TB_PRINTF(3) void tb_console_fail(tb_httpd_request_t *request, int status, const char *format, ...);
