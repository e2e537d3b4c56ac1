#include "http/framing.h"

#include "core/clock.h"

#include <http_parser.h>
#include <time.h>

static void put_date(tb_buf_t *out) {
    static char line[64];
    static time_t written_for;
    const time_t now = (time_t)(tb_clock_utc() / TB_SECOND);
    struct tm parts;
    if (now != written_for && gmtime_r(&now, &parts))
        strftime(line, sizeof line, "date: %a, %d %b %Y %H:%M:%S GMT\r\n", &parts);
    written_for = now;
    tb_buf_puts(out, line);
}

void tb_http_put_head(tb_buf_t *out, const tb_http_response_head_t *head) {
    const char *reason = http_status_str((enum http_status)head->status);
    const bool is_known = reason[0] != '<';
    tb_buf_printf(out, "HTTP/1.1 %d %s\r\n", head->status, is_known ? reason : "");
    put_date(out);
    tb_buf_add(out, head->headers);
    if (head->body_end == TB_BODY_COUNTED)
        tb_buf_printf(out, "content-length: %zu\r\n", head->content_length);
    else if (head->body_end == TB_BODY_CHUNKED)
        tb_buf_puts(out, "transfer-encoding: chunked\r\n");
    tb_buf_puts(out, head->keeps_alive ? "connection: keep-alive\r\n" : "connection: close\r\n");
    tb_buf_puts(out, "\r\n");
}

/* Every delta passes here, so it does without printf. */
void tb_http_put_chunk(tb_buf_t *out, tb_str_t bytes) {
    char digits[2 * sizeof bytes.len];
    size_t start = sizeof digits, rest = bytes.len;
    do {
        digits[--start] = "0123456789abcdef"[rest % 16];
        rest /= 16;
    } while (rest > 0);
    tb_buf_add(out, (tb_str_t){digits + start, sizeof digits - start});
    tb_buf_puts(out, "\r\n");
    tb_buf_add(out, bytes);
    tb_buf_puts(out, "\r\n");
}
