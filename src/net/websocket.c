#include "net/websocket.h"

#include "core/crypto.h"
#include "core/loop.h"
#include "core/version.h"
#include "net/url.h"
#include "net/websocket_frame.h"

#include <openssl/sha.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#define OPEN_LIMIT (30 * TB_SECOND)
#define HEAD_MAX (16 * TB_KIB)
#define READ_SIZE (64 * TB_KIB)
#define READS_MAX 16 /* Reads in a row, before other events get their turn. */
#define UNSENT_MAX TB_MIB
#define KEY_SUFFIX "258EAFA5-E914-47DA-95CA-C5AB0DC85B11" /* RFC 6455, section 1.3. */

struct tb_websocket {
    const tb_websocket_handlers_t *handlers; /* NULL once a handler has closed it. */
    void *ctx;
    tb_http_call_t *link;
    struct event *readable, *writable;
    tb_timer_t *timer;
    tb_ms_t ping_after;
    tb_buf_t input, output;
    tb_buf_t accept; /* The Sec-WebSocket-Accept value that the server must send. */
    tb_ws_reader_t reader;
    bool is_open, is_working, was_pinged;
    int code;
    tb_err_t failure;
};

static void destroy(tb_websocket_t *socket) {
    if (socket->readable) {
        event_free(socket->readable);
        event_free(socket->writable);
    }
    tb_http_cancel(socket->link);
    tb_timer_free(socket->timer);
    tb_buf_free(&socket->input);
    tb_buf_free(&socket->output);
    tb_buf_free(&socket->accept);
    tb_buf_free(&socket->reader.fragments);
    free(socket);
}

static void end(tb_websocket_t *socket) {
    const tb_websocket_t was = *socket;
    destroy(socket);
    if (was.handlers)
        was.handlers->closed(was.ctx, was.code, was.failure.text);
}

static void fail(tb_websocket_t *socket, const char *cause) {
    if (!socket->failure.text[0])
        tb_err_set(&socket->failure, "%s", cause);
}

static bool goes_on(const tb_websocket_t *socket) {
    return socket->handlers && !socket->failure.text[0];
}

/* ---- Writing ---- */

static void put_frame(tb_websocket_t *socket, tb_ws_opcode_t opcode, tb_str_t payload) {
    tb_id_t random = tb_random_id();
    random.hex[2 * sizeof(uint32_t)] = '\0';
    tb_ws_put(&socket->output, opcode, payload, (uint32_t)strtoul(random.hex, NULL, 16));
}

/* Writes what waits, and wipes it afterwards, since a message may hold a token. */
static void flush(tb_websocket_t *socket) {
    tb_buf_t *output = &socket->output;
    const ssize_t count = output->len ? tb_http_link_write(socket->link, tb_buf_str(output)) : 0;
    if (count > 0) {
        explicit_bzero(output->data, (size_t)count);
        tb_buf_consume(output, (size_t)count);
    }
    if (count < 0 || output->len > UNSENT_MAX)
        fail(socket, count < 0 ? "the connection was lost" : "the server has stopped reading");
    else if (output->len > 0)
        event_add(socket->writable, NULL);
}

/* ---- The handshake ---- */

static void put_request(tb_websocket_t *socket, const tb_url_t *url) {
    tb_buf_t key = {0};
    const tb_id_t random = tb_random_id();
    tb_base64_encode(&key, (tb_str_t){random.hex, 16});
    /* The path is a C string that still has the slashes at its end. */
    tb_buf_printf(&socket->output,
                  "GET %s%s%s HTTP/1.1\r\nHost: %s\r\nUser-Agent: tightbeam/" TB_VERSION "\r\n"
                  "Upgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\n"
                  "Sec-WebSocket-Key: %.*s\r\n\r\n",
                  url->path.ptr, url->query.len ? "?" : "", url->query.ptr,
                  strstr(url->origin.ptr, "//") + 2, TB_FMT(tb_buf_str(&key)));
    tb_buf_puts(&key, KEY_SUFFIX);
    unsigned char hash[SHA_DIGEST_LENGTH];
    SHA1((const unsigned char *)key.data, key.len, hash);
    tb_base64_encode(&socket->accept, TB_BYTES_OF(hash));
    tb_buf_free(&key);
}

static bool accepts(const tb_websocket_t *socket, tb_str_t head) {
    const tb_str_t name = TB_STR("sec-websocket-accept:");
    for (tb_str_t line; tb_str_next_line(&head, &line);)
        if (line.len > name.len && strncasecmp(line.ptr, name.ptr, name.len) == 0)
            return tb_str_eq(tb_str_trim(tb_str_skip(line, name.len)), tb_buf_str(&socket->accept));
    return false;
}

static void take_head(tb_websocket_t *socket, tb_str_t *input) {
    const char *end = memmem(input->ptr, input->len, "\r\n\r\n", 4);
    if (!end) {
        if (input->len > HEAD_MAX)
            fail(socket, "the server gave no handshake");
        return;
    }
    const tb_str_t head = {input->ptr, (size_t)(end + 4 - input->ptr)};
    const char *space = memchr(head.ptr, ' ', (size_t)(end - head.ptr));
    const long status = tb_str_starts(head, "HTTP/1.") && space ? strtol(space, NULL, 10) : 0;
    socket->is_open = status == 101 && accepts(socket, head);
    if (!socket->is_open)
        tb_err_set(&socket->failure, "the server refused the handshake, with status %ld", status);
    *input = tb_str_skip(*input, head.len);
}

/* ---- Reading ---- */

/* The server may leave TCP open after its close frame, so that is not waited for. */
static void take_close(tb_websocket_t *socket, tb_str_t payload) {
    const uint8_t *bytes = (const uint8_t *)payload.ptr;
    socket->code = payload.len >= 2 ? bytes[0] << 8 | bytes[1] : 0;
    put_frame(socket, TB_WS_CLOSE, (tb_str_t){payload.ptr, payload.len >= 2 ? 2 : 0});
    tb_err_set(&socket->failure, "the server closed the socket with code %d", socket->code);
}

static void take_input(tb_websocket_t *socket) {
    tb_str_t rest = tb_buf_str(&socket->input), payload;
    if (!socket->is_open)
        take_head(socket, &rest);
    for (tb_ws_opcode_t opcode; socket->is_open && goes_on(socket);) {
        const tb_ws_result_t result = tb_ws_next(&socket->reader, &rest, &opcode, &payload);
        if (result == TB_WS_NEEDS_MORE)
            break;
        if (result == TB_WS_MALFORMED)
            fail(socket,
                 "the server sent a frame that is malformed, or passes the limit of 16 MiB");
        else if (opcode == TB_WS_TEXT)
            socket->handlers->message(socket->ctx, payload);
        else if (opcode == TB_WS_PING)
            put_frame(socket, TB_WS_PONG, payload);
        else if (opcode == TB_WS_CLOSE)
            take_close(socket, payload);
    }
    tb_buf_consume(&socket->input, socket->input.len - rest.len);
}

static void note_life(tb_websocket_t *socket) {
    socket->was_pinged = false;
    if (socket->ping_after > 0)
        tb_timer_set(socket->timer, socket->ping_after);
    else
        tb_timer_clear(socket->timer);
}

/* TLS may hold bytes that the descriptor does not show, so it reads until there are none. */
static void read_all(tb_websocket_t *socket) {
    for (int reads = 0; reads < READS_MAX; reads++) {
        const ssize_t count =
            tb_http_link_read(socket->link, tb_buf_reserve(&socket->input, READ_SIZE), READ_SIZE);
        if (count < 0)
            fail(socket, "the connection was lost");
        if (count <= 0)
            return;
        socket->input.len += (size_t)count;
        take_input(socket);
        if (!goes_on(socket))
            return;
        if (socket->is_open)
            note_life(socket);
    }
    const struct timeval at_once = {0};
    event_add(socket->writable, &at_once);
}

/* ---- Events ---- */

static void work(int fd, short what, void *ctx) {
    (void)fd, (void)what;
    tb_websocket_t *socket = ctx;
    socket->is_working = true;
    read_all(socket);
    socket->is_working = false;
    flush(socket);
    if (!goes_on(socket))
        end(socket);
}

static void on_timer(void *ctx) {
    tb_websocket_t *socket = ctx;
    if (!socket->is_open || socket->was_pinged) {
        fail(socket,
             socket->is_open ? "the server has gone silent" : "the socket did not open in time");
        end(socket);
        return;
    }
    socket->was_pinged = true;
    put_frame(socket, TB_WS_PING, TB_STR(""));
    event_active(socket->writable, EV_WRITE, 0);
    tb_timer_set(socket->timer, socket->ping_after);
}

static void on_linked(void *ctx, int fd) {
    tb_websocket_t *socket = ctx;
    socket->readable = tb_loop_event(fd, EV_READ | EV_PERSIST, work, socket);
    socket->writable = tb_loop_event(fd, EV_WRITE, work, socket);
    event_add(socket->readable, NULL);
    event_active(socket->writable, EV_WRITE, 0);
}

static void on_not_linked(void *ctx, tb_http_outcome_t how, const char *detail) {
    (void)how;
    tb_websocket_t *socket = ctx;
    socket->link = NULL;
    fail(socket, detail);
    end(socket);
}

tb_websocket_t *tb_websocket_open(tb_http_t *http, const char *url, tb_ms_t ping_after,
                                  const tb_websocket_handlers_t *handlers, void *ctx) {
    static const tb_http_handlers_t link_handlers = {.linked = on_linked, .ended = on_not_linked};
    tb_websocket_t *socket = tb_alloc(sizeof *socket);
    *socket = (tb_websocket_t){handlers, ctx, .timer = tb_timer_new(on_timer, socket),
                               .ping_after = ping_after};
    tb_pool_t *pool = tb_pool_new();
    tb_url_t parsed;
    if (tb_str_starts(tb_str(url), "ws") && tb_str_is_visible(tb_str(url)) &&
        tb_url_parse(pool, tb_pool_printf(pool, "http%s", url + 2).ptr, &parsed, &(tb_err_t){0})) {
        put_request(socket, &parsed);
        const tb_http_request_t request = {"GET", parsed.origin.ptr, .connect_timeout = OPEN_LIMIT};
        socket->link = tb_http_start(http, &request, &link_handlers, socket);
    } else {
        fail(socket, "its address is not a ws:// or wss:// URL");
    }
    tb_timer_set(socket->timer, socket->link ? OPEN_LIMIT : 0);
    tb_pool_free(pool);
    return socket;
}

void tb_websocket_send(tb_websocket_t *socket, tb_str_t text) {
    put_frame(socket, TB_WS_TEXT, text);
    event_active(socket->writable, EV_WRITE, 0);
}

void tb_websocket_close(tb_websocket_t *socket, int code) {
    if (!socket)
        return;
    socket->handlers = NULL;
    if (socket->is_open) {
        const char bytes[] = {(char)(code >> 8), (char)code};
        put_frame(socket, TB_WS_CLOSE, TB_BYTES_OF(bytes));
        flush(socket);
    }
    if (!socket->is_working)
        destroy(socket);
}
