#include "query/console_reply.h"

#include "core/memory_account.h"
#include "json/writer.h"

#include <stdarg.h>
#include <stdio.h>

#define SMALL_REPLY (64 * TB_KIB)
#define JSON_TYPE "application/json"

static const char page_policy[] =
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' blob:; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'; trusted-types 'none'";
static const char data_policy[] = "default-src 'none'; frame-ancestors 'none'; sandbox";

static void add_protections(tb_httpd_request_t *request, const char *policy) {
    tb_httpd_add_header(request, "Content-Security-Policy", policy);
    tb_httpd_add_header(request, "X-Content-Type-Options", "nosniff");
    tb_httpd_add_header(request, "X-Frame-Options", "DENY");
    tb_httpd_add_header(request, "Referrer-Policy", "no-referrer");
    tb_httpd_add_header(request, "Cross-Origin-Opener-Policy", "same-origin");
    tb_httpd_add_header(request, "Cross-Origin-Resource-Policy", "same-origin");
    tb_httpd_add_header(request, "Cache-Control", "no-store");
}

void tb_console_send_file(tb_httpd_request_t *request, const char *content_type, tb_str_t bytes) {
    add_protections(request, page_policy);
    tb_httpd_reply(request, 200, content_type, bytes);
}

void tb_console_send_data(tb_httpd_request_t *request, const char *content_type, tb_str_t bytes) {
    if (bytes.len > SMALL_REPLY && tb_httpd_unsent_bytes() > tb_memory_limit() / 4) {
        tb_console_fail(
            request, 503,
            "earlier replies have not been read yet; try again, or raise max_memory_mib");
        return;
    }
    add_protections(request, data_policy);
    tb_httpd_add_header(request, "Content-Disposition", "attachment");
    tb_httpd_reply(request, 200, content_type, bytes);
}

void tb_console_send_json(tb_httpd_request_t *request, tb_str_t json) {
    tb_console_send_data(request, JSON_TYPE, json);
}

void tb_console_fail(tb_httpd_request_t *request, int status, const char *format, ...) {
    tb_err_t cause;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(cause.text, sizeof cause.text, format, arguments);
    va_end(arguments);
    tb_buf_t json = {0};
    TB_JSON_DOCUMENT (&json)
        tb_json_add_cstring(&json, "error", cause.text);
    add_protections(request, data_policy);
    if (status == 401)
        tb_httpd_add_header(request, "WWW-Authenticate", "Bearer");
    tb_httpd_reply(request, status, JSON_TYPE, tb_buf_str(&json));
    tb_buf_free(&json);
}
