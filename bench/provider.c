/* usage: provider PORT [DELTA_TO_DROP]
 * Streams answers in OpenAI's format on 127.0.0.1, each by the plan in its request. GET /release
 * lets held answers go on. It and any other GET tell how many requests and bytes have come. */
#include "script.h"

#include "core/buf.h"
#include "core/log.h"
#include "core/loop.h"
#include "core/socket.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#define CHUNK_HEAD                                                                                 \
    "data: "                                                                                       \
    "{\"id\":\"chatcmpl-0123456789abcdefghijklmnopqrs\",\"object\":\"chat.completion.chunk\""      \
    ",\"created\":1700000000,\"model\":\"gpt-4o-mini\",\"system_fingerprint\":\"fp_012345\""       \
    ",\"choices\":["
#define DELTA_HEAD CHUNK_HEAD "{\"index\":0,\"delta\":{\"content\":\""
#define DELTA_TAIL "\"},\"logprobs\":null,\"finish_reason\":null}]}\n\n"
#define DELTA_FRAME (sizeof(DELTA_HEAD DELTA_TAIL) - 1)
_Static_assert(DELTA_FRAME + TOKEN_SIZE == 268, "docs/performance.md gives this size");

#define READ_SIZE (64 * TB_KIB)
#define BATCH_SIZE (16 * TB_KIB) /* Of a write that is not paced. */

typedef struct {
    int fd;
    struct event *readable, *writable, *timer;
    tb_buf_t in, out;
    plan_t plan;
    bool is_answering;
    long sent; /* Deltas. */
    int64_t due;
    size_t request_size;
} peer_t;

static long delta_to_drop = -1;
static uint64_t requests, request_bytes;
static peer_t **held;
static size_t held_count, held_capacity;

static void hang_up(peer_t *peer) {
    for (size_t i = 0; i < held_count; i++)
        if (held[i] == peer)
            held[i] = held[--held_count];
    event_free(peer->readable);
    event_free(peer->writable);
    event_free(peer->timer);
    close(peer->fd);
    tb_buf_free(&peer->in);
    tb_buf_free(&peer->out);
    free(peer);
}

static void put_delta(peer_t *peer) {
    const long index = peer->sent++;
    if (index == delta_to_drop)
        return;
    const long count = peer->plan.tokens;
    const int64_t now = now_us();
    tb_buf_printf(&peer->out, "%zx\r\n", DELTA_FRAME + (size_t)count * TOKEN_SIZE);
    tb_buf_add(&peer->out, TB_STR(DELTA_HEAD));
    for (long i = 0; i < count; i++, peer->out.len += TOKEN_SIZE)
        put_token(tb_buf_reserve(&peer->out, TOKEN_SIZE), index * count + i, now);
    tb_buf_add(&peer->out, TB_STR(DELTA_TAIL "\r\n"));
}

static void put_call(peer_t *peer) {
    static uintmax_t calls;
    char text[1024];
    const int len =
        snprintf(text, sizeof text,
                 CHUNK_HEAD "{\"index\":0,\"delta\":{\"tool_calls\":[{\"index\":0,\"id\":\"call_%"
                            "024ju\"," CHAT_CALL_FIELDS "}]},\"finish_reason\":null}]}\n\n",
                 calls++);
    tb_buf_printf(&peer->out, "%x\r\n%s\r\n", (unsigned)len, text);
}

static void put_ending(peer_t *peer) {
    if (peer->plan.calls)
        put_call(peer);
    const size_t input = peer->request_size / 4, output = (size_t)peer->plan.deltas;
    char text[1024];
    const int len =
        snprintf(text, sizeof text,
                 CHUNK_HEAD "{\"index\":0,\"delta\":{},\"finish_reason\":\"%s\"}]}\n\n" CHUNK_HEAD
                            "],\"usage\":{\"prompt_tokens\":%zu,\"completion_tokens\":%zu,"
                            "\"total_tokens\":%zu}}\n\ndata: [DONE]\n\n",
                 peer->plan.calls ? "tool_calls" : "stop", input, output, input + output);
    tb_buf_printf(&peer->out, "%x\r\n%s\r\n0\r\n\r\n", (unsigned)len, text);
    peer->is_answering = false;
}

/* A failed write is left for the read that follows to notice. */
static void flush(peer_t *peer) {
    const ssize_t count = write(peer->fd, peer->out.data, peer->out.len);
    if (count < 0 && errno != EAGAIN)
        return;
    tb_buf_consume(&peer->out, count > 0 ? (size_t)count : 0);
    const bool is_held = peer->plan.hold;
    if (peer->out.len > 0 || (peer->is_answering && !peer->plan.interval && !is_held))
        event_add(peer->writable, NULL);
}

static void await_next(peer_t *peer) {
    const int64_t now = now_us(), wait = peer->due > now ? peer->due - now : 0;
    event_add(peer->timer, &(struct timeval){wait / 1000000, wait % 1000000});
    peer->due += peer->plan.interval;
}

/* Steps of the golden ratio spread any number of streams evenly over the interval. */
static void join_pace(peer_t *peer) {
    static int64_t streams;
    const int64_t interval = peer->plan.interval;
    const int64_t phase = streams++ * 618034 % 1000000 * interval / 1000000;
    peer->due = (now_us() / interval + 1) * interval + phase;
    await_next(peer);
}

static void on_timer(int fd, short what, void *ctx) {
    (void)fd, (void)what;
    peer_t *peer = ctx;
    put_delta(peer);
    if (peer->sent == peer->plan.deltas)
        put_ending(peer);
    else
        await_next(peer);
    flush(peer);
}

static void on_writable(int fd, short what, void *ctx) {
    (void)fd, (void)what;
    peer_t *peer = ctx;
    if (peer->is_answering && !peer->plan.interval && !peer->plan.hold) {
        while (peer->sent < peer->plan.deltas && peer->out.len < BATCH_SIZE)
            put_delta(peer);
        if (peer->sent == peer->plan.deltas)
            put_ending(peer);
    }
    flush(peer);
}

static void release(void) {
    for (; held_count > 0; held_count--) {
        peer_t *peer = held[held_count - 1];
        peer->plan.hold = false;
        if (peer->plan.interval)
            join_pace(peer);
        else
            event_add(peer->writable, NULL);
    }
}

static void reply(peer_t *peer, const char *status, const char *body) {
    tb_buf_printf(&peer->out, "HTTP/1.1 %s\r\nContent-Length: %zu\r\n\r\n%s", status, strlen(body),
                  body);
    flush(peer);
}

/* `body` is followed by a NUL. */
static bool read_plan(tb_str_t body, plan_t *plan) {
    char *at = memrchr(body.ptr, PLAN_MARK, body.len);
    if (!at)
        return false;
    plan->deltas = strtol(at + 1, &at, 10);
    plan->tokens = strtol(at, &at, 10);
    plan->interval = strtol(at, &at, 10);
    plan->hold = strtol(at, &at, 10);
    plan->calls = strtol(at, &at, 10);
    return plan->deltas > 1 && plan->tokens > 0 && plan->tokens <= TOKENS_MAX / plan->deltas &&
           plan->interval >= 0;
}

static void answer(peer_t *peer, tb_str_t body) {
    if (peer->is_answering || !read_plan(body, &peer->plan)) {
        reply(peer, "400 Bad Request", "{\"error\":{\"message\":\"the request has no plan\"}}");
        return;
    }
    requests++;
    request_bytes += body.len;
    peer->request_size = body.len;
    peer->is_answering = true;
    peer->sent = 0;
    tb_buf_puts(&peer->out, "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n"
                            "Transfer-Encoding: chunked\r\n\r\n");
    put_delta(peer);
    if (peer->plan.hold) {
        held = tb_grow(held, held_count, &held_capacity, sizeof(peer_t *));
        held[held_count++] = peer;
    } else if (peer->plan.interval) {
        join_pace(peer);
    }
    flush(peer);
}

static void take_request(peer_t *peer) {
    char *head = peer->in.data, *end = strstr(head, "\r\n\r\n");
    if (!end)
        return;
    *end = '\0';
    const char *length = strcasestr(head, "\r\nContent-Length:");
    const tb_str_t body = {end + 4, length ? strtoul(strchr(length, ':') + 1, NULL, 10) : 0};
    *end = '\r';
    const size_t size = (size_t)(body.ptr - head) + body.len;
    if (peer->in.len < size)
        return;
    const tb_str_t request = {head, size};
    if (tb_str_starts(request, "POST ")) {
        answer(peer, body);
    } else {
        if (tb_str_starts(request, "GET /release "))
            release();
        char counts[64];
        snprintf(counts, sizeof counts, "%ju %ju", (uintmax_t)requests, (uintmax_t)request_bytes);
        reply(peer, "200 OK", counts);
    }
    tb_buf_consume(&peer->in, size);
}

static void on_readable(int fd, short what, void *ctx) {
    (void)what;
    peer_t *peer = ctx;
    char *room = tb_buf_reserve(&peer->in, READ_SIZE + 1);
    const ssize_t count = read(fd, room, READ_SIZE);
    if (count > 0) {
        room[count] = '\0';
        peer->in.len += (size_t)count;
        take_request(peer);
    } else if (count == 0 || errno != EAGAIN) {
        hang_up(peer);
    }
}

static void on_connection(int listener, short what, void *ctx) {
    (void)what, (void)ctx;
    for (int fd; (fd = accept4(listener, NULL, NULL, SOCK_NONBLOCK)) >= 0;) {
        setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
        peer_t *peer = tb_alloc(sizeof *peer);
        peer->fd = fd;
        peer->readable = tb_loop_event(fd, EV_READ | EV_PERSIST, on_readable, peer);
        peer->writable = tb_loop_event(fd, EV_WRITE, on_writable, peer);
        peer->timer = tb_loop_event(-1, 0, on_timer, peer);
        event_add(peer->readable, NULL);
    }
}

int main(int argc, char **argv) {
    tb_log_set_name("provider");
    if (argc < 2 || argc > 3)
        tb_die("usage: provider PORT [DELTA_TO_DROP]");
    if (argc == 3)
        delta_to_drop = strtol(argv[2], NULL, 10);
    signal(SIGPIPE, SIG_IGN);
    /* Else libevent rounds to the kernel's tick, which would put the streams in step. */
    setenv("EVENT_PRECISE_TIMER", "1", 1);

    char place[32];
    snprintf(place, sizeof place, "127.0.0.1:%s", argv[1]);
    tb_err_t err;
    const int listener = tb_socket_listen_one(&(tb_address_t){.place = tb_str(place)}, &err);
    if (listener < 0)
        tb_die("%s", err.text);
    listen(listener, SOMAXCONN);
    event_add(tb_loop_event(listener, EV_READ | EV_PERSIST, on_connection, NULL), NULL);
    tb_loop_run();
    return 0;
}
