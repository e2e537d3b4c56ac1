/* load http PORTS [HEADER]...: OpenAI's Chat or Anthropic's Messages, on a kept-alive connection
 * for each stream. As an agent does, it sends the whole conversation each time. */
#include "load.h"
#include "session.h"

#include "core/file.h"
#include "core/log.h"
#include "core/loop.h"
#include "net/sse.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define READ_SIZE (64 * TB_KIB)

typedef struct {
    struct event *readable[PORTS_MAX]; /* Of each connection that has been opened. */
    tb_buf_t in;
    tb_sse_t sse;
    long conversation;
    tb_buf_t body;    /* Of the last request, up to the end of its last message. */
    tb_buf_t answer;  /* The text that has come for it. */
    tb_buf_t call_id; /* Of the tool call in that answer. */
    uint32_t seed;
    bool is_open; /* A turn is. */
    bool has_head, has_stopped, is_done;
} link_t;

static tb_buf_t head; /* The lines that all requests share. */

static void prepare(char **arguments, int count) {
    read_ports(arguments[0]);
    tb_buf_printf(&head,
                  "POST /v1/%s HTTP/1.1\r\nHost: 127.0.0.1:%u\r\n"
                  "Authorization: %s\r\nContent-Type: application/json\r\n",
                  work.speaks_messages ? "messages" : "chat/completions", ports[0],
                  authorization());
    for (int i = 1; i < count; i++)
        tb_buf_printf(&head, "%s\r\n", arguments[i]);
}

static tb_str_t text_after(tb_str_t json, const char *key) {
    const char *at = memmem(json.ptr, json.len, key, strlen(key));
    return at ? tb_str_skip(json, (size_t)(at - json.ptr) + strlen(key)) : TB_STR("");
}

/* The string that follows `key`, which has its quotes and colon. No answer needs an escape. */
static tb_str_t string_after(tb_str_t json, const char *key) {
    const tb_str_t rest = tb_str_trim(text_after(json, key));
    const char *end = tb_str_starts(rest, "\"") ? memchr(rest.ptr + 1, '"', rest.len - 1) : NULL;
    return end ? (tb_str_t){rest.ptr + 1, (size_t)(end - rest.ptr) - 1} : (tb_str_t){0};
}

static void take_chat_event(link_t *link, tb_str_t data) {
    tb_buf_add(&link->call_id, string_after(text_after(data, "\"tool_calls\":"), "\"id\":"));
    link->has_stopped |= tb_str_is(string_after(data, "\"finish_reason\":"),
                                   work.result_size ? "tool_calls" : "stop");
    link->is_done |= tb_str_is(data, "[DONE]");
}

static void take_messages_event(link_t *link, tb_str_t data) {
    tb_buf_add(&link->call_id, string_after(text_after(data, "\"content_block\":"), "\"id\":"));
    link->has_stopped |= tb_str_is(string_after(data, "\"stop_reason\":"), "tool_use");
    link->is_done |= tb_str_has(data, "\"message_stop\"");
}

static void take_events(stream_t *stream, tb_str_t bytes) {
    link_t *link = stream->link;
    for (tb_sse_event_t event; tb_sse_next(&link->sse, &bytes, &event) == TB_SSE_EVENT;) {
        const tb_str_t text =
            string_after(event.data, work.speaks_messages ? "\"text\":" : "\"content\":");
        tb_buf_add(&link->answer, text);
        if (text.len > 0)
            stream_take_text(stream, text);
        else if (work.speaks_messages)
            take_messages_event(link, event.data);
        else
            take_chat_event(link, event.data);
    }
}

/* Takes the head and the whole chunks from `rest`. True after the last chunk. */
static bool take_response(stream_t *stream, tb_str_t *rest) {
    link_t *link = stream->link;
    if (!link->has_head) {
        const char *end = memmem(rest->ptr, rest->len, "\r\n\r\n", 4);
        if (!end)
            return false;
        if (!tb_str_starts(*rest, "HTTP/1.1 200 "))
            tb_die("broken answer: %.*s", TB_FMT(*rest));
        link->has_head = true;
        *rest = tb_str_skip(*rest, (size_t)(end - rest->ptr) + 4);
    }
    for (const char *end; (end = memchr(rest->ptr, '\n', rest->len));) {
        char *digits_end;
        const tb_str_t chunk = {end + 1, strtoul(rest->ptr, &digits_end, 16)};
        if (digits_end == rest->ptr)
            tb_die("broken answer: its body is not in chunks");
        const size_t size = (size_t)(chunk.ptr - rest->ptr) + chunk.len + 2;
        if (size > rest->len)
            break;
        *rest = tb_str_skip(*rest, size);
        if (chunk.len == 0)
            return true;
        take_events(stream, chunk);
    }
    return false;
}

static void on_readable(int fd, short what, void *ctx) {
    (void)what;
    stream_t *stream = ctx;
    link_t *link = stream->link;
    const ssize_t count = read(fd, tb_buf_reserve(&link->in, READ_SIZE), READ_SIZE);
    if (count <= 0) {
        if (link->is_open)
            tb_die("broken answer: the connection closed");
        for (size_t i = 0; i < PORTS_MAX; i++)
            if (link->readable[i] && event_get_fd(link->readable[i]) == fd)
                event_del(link->readable[i]);
        return;
    }
    link->in.len += (size_t)count;
    tb_str_t rest = tb_buf_str(&link->in);
    const bool has_ended = take_response(stream, &rest);
    tb_buf_consume(&link->in, link->in.len - rest.len);
    if (!has_ended)
        return;
    if (!link->has_stopped || !link->is_done)
        tb_die("broken answer: it lacks its stop reason or its last event");
    if (work.result_size && link->call_id.len == 0)
        tb_die("broken answer: it lacks its tool call");
    link->is_open = link->has_head = link->has_stopped = link->is_done = false;
    stream_end_turn(stream);
}

static int socket_for_turn(stream_t *stream) {
    const size_t at = stream_port_index(stream);
    struct event **readable = &((link_t *)stream->link)->readable[at];
    if (!*readable) {
        const int fd = connect_to_port(ports[at]);
        *readable = tb_loop_event(fd, EV_READ | EV_PERSIST, on_readable, stream);
        event_add(*readable, NULL);
    }
    return event_get_fd(*readable);
}

/* Numbers each question, so that a proxy which stores a message only once has to store it. */
static void add_question(const stream_t *stream) {
    link_t *link = stream->link;
    if (link->body.len == 0)
        tb_buf_printf(&link->body,
                      "{\"model\":\"gpt-4o-mini\",\"stream\":true,\"messages\":[{\"role\":"
                      "\"system\",\"content\":\"%.*s\"}",
                      TB_FMT(work.system));
    else
        tb_buf_printf(&link->body, ",{\"role\":\"assistant\",\"content\":\"%.*s\"}",
                      TB_FMT(tb_buf_str(&link->answer)));
    tb_buf_printf(&link->body, ",{\"role\":\"user\",\"content\":\"%ld. %.*s\"}", stream->turns,
                  TB_FMT(work.message));
}

static void extend_body(const stream_t *stream) {
    static long conversations;
    link_t *link = stream->link;
    if (stream_starts_conversation(stream)) {
        link->conversation = conversations++;
        link->seed = (uint32_t)(work.name << 16 | link->conversation);
        link->body.len = 0;
    }
    if (!work.result_size)
        add_question(stream);
    else if (link->body.len == 0)
        session_begin(&link->body, &link->seed);
    else
        session_add_turn(&link->body, &link->seed, tb_buf_str(&link->answer),
                         tb_buf_str(&link->call_id));
    link->answer.len = link->call_id.len = 0;
}

static void begin_turn(stream_t *stream) {
    static tb_buf_t request;
    const tb_str_t body_end = TB_STR("]}");
    if (!stream->link)
        stream->link = tb_alloc(sizeof(link_t));
    link_t *link = stream->link;
    link->is_open = true;
    extend_body(stream);
    request.len = 0;
    tb_buf_add(&request, tb_buf_str(&head));
    tb_buf_printf(&request, "x-tightbeam-conversation: c%ld-%ld\r\nContent-Length: %zu\r\n\r\n",
                  work.name, link->conversation, link->body.len + body_end.len);
    tb_buf_add(&request, tb_buf_str(&link->body));
    tb_buf_add(&request, body_end);
    if (!tb_write_all(socket_for_turn(stream), tb_buf_str(&request)))
        tb_die("cannot send a request: %s", strerror(errno));
}

const protocol_t http_protocol = {.name = "http", .prepare = prepare, .begin_turn = begin_turn};
