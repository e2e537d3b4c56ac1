#include "net/http.h"

#include "core/file.h"
#include "core/list.h"
#include "core/log.h"
#include "core/loop.h"
#include "core/version.h"
#include "net/ticker.h"
#include "net/trust.h"

#include <malloc.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

/* Sockets are read once a tick (ticker.h) only with at least this many open calls. With fewer, two
 * seldom have data in the same tick. */
#define BATCHED_FROM 8
#define ORIGIN_SIZE 272 /* A scheme, the longest host name and a port. */

/* One of curl's sockets. */
typedef struct {
    struct event *event;
    tb_http_call_t *reader; /* The call that is reading from the socket, or NULL. */
    bool is_batched;        /* The ticker watches the socket, in place of `event`. */
} watch_t;

struct tb_http {
    CURLM *multi;
    tb_timer_t *timer;
    tb_trust_t *trust;
    /* curl may not be called from its own callbacks. So they only add a call to this list, and its
     * handlers run afterwards. */
    tb_list_t with_pending_events;
    tb_http_call_t *reporting;
    size_t call_count;
    tb_ticker_t *ticker; /* NULL if there is no tick. */
    size_t bytes_read;
    /* llama.cpp's server promises to keep the connection, and then closes it just after a stream's
     * end, when the next request may be on its way. So each call to the origin that last answered
     * as llama.cpp gets a connection of its own. */
    char closing_origin[ORIGIN_SIZE];
};

struct tb_http_call {
    tb_http_t *http;
    tb_link_t link;
    const tb_http_handlers_t *handlers; /* NULL once a handler has cancelled it. */
    void *ctx;
    CURL *easy;
    char origin[ORIGIN_SIZE];
    watch_t *watch;
    struct curl_slist *headers;
    tb_trust_t *trust;
    tb_buf_t body;
    tb_buf_t received;
    size_t head_size;
    tb_timer_t *stall_timer;
    tb_ms_t stall_timeout;
    tb_ms_t heard_at;
    bool sent;
    int status; /* 0 until the head is whole. */
    bool head_reported;
    bool is_paused;
    bool finished;
    CURLcode result;
    char detail[CURL_ERROR_SIZE];
};

/* curl copies a request's headers, and with them its credential, into buffers of its own. */
static void wiping_free(void *memory) {
    if (memory)
        explicit_bzero(memory, malloc_usable_size(memory));
    free(memory);
}

static void *wiping_realloc(void *old, size_t size) {
    void *memory = malloc(size);
    if (memory && old) {
        const size_t old_size = malloc_usable_size(old);
        memcpy(memory, old, old_size < size ? old_size : size);
        wiping_free(old);
    }
    return memory;
}

static void require(bool holds) {
    if (!holds)
        tb_die("libcurl has no room to work; raise the limits on memory and open files");
}

static void destroy(tb_http_call_t *call) {
    curl_multi_remove_handle(call->http->multi, call->easy);
    curl_easy_cleanup(call->easy);
    if (call->watch)
        call->watch->reader = NULL;
    call->http->call_count--;
    curl_slist_free_all(call->headers);
    tb_list_remove(&call->link);
    tb_trust_free(call->trust);
    tb_timer_free(call->stall_timer);
    tb_buf_free(&call->body);
    tb_buf_free(&call->received);
    free(call);
}

static void end(tb_http_call_t *call, tb_http_outcome_t outcome, const char *detail) {
    const tb_http_handlers_t *handlers = call->handlers;
    void *ctx = call->ctx;
    char copy[CURL_ERROR_SIZE];
    tb_str_copy(copy, sizeof copy, tb_str(detail));
    destroy(call);
    handlers->ended(ctx, outcome, copy);
}

static tb_http_outcome_t outcome_of(const tb_http_call_t *call) {
    if (call->result == CURLE_OK)
        return TB_HTTP_DONE;
    if (call->sent)
        return TB_HTTP_BROKEN;
    return call->result == CURLE_PEER_FAILED_VERIFICATION ? TB_HTTP_UNTRUSTED : TB_HTTP_UNREACHABLE;
}

static const char *detail_of(const tb_http_call_t *call) {
    if (call->head_size > TB_HTTP_HEAD_MAX)
        return "the response's headers are too large";
    if (call->result == CURLE_ABORTED_BY_CALLBACK)
        return "the connection closed before any response";
    /* curl would blame the server, or its name. */
    if (call->result != CURLE_OK && !call->sent && tb_is_out_of_descriptors())
        return TB_OUT_OF_DESCRIPTORS;
    /* curl would quote the whole setting, password included. */
    if (tb_str_starts(tb_str(call->detail), "Unsupported proxy"))
        return "HTTPS_PROXY is not the URL of a proxy";
    return call->detail[0] ? call->detail : curl_easy_strerror(call->result);
}

static void report(tb_http_call_t *call) {
    call->http->reporting = call;
    if (call->status && !call->head_reported) {
        call->head_reported = true;
        call->handlers->head(call->ctx, call->status);
    }
    if (call->handlers && call->received.len > 0)
        call->handlers->body(call->ctx, tb_buf_str(&call->received));
    tb_buf_consume(&call->received, call->received.len);
    if (call->handlers && call->handlers->linked && call->finished && call->result == CURLE_OK) {
        curl_socket_t fd;
        curl_easy_getinfo(call->easy, CURLINFO_ACTIVESOCKET, &fd);
        call->finished = false;
        call->handlers->linked(call->ctx, fd);
    }
    call->http->reporting = NULL;
    if (!call->handlers)
        destroy(call);
    else if (call->finished)
        end(call, outcome_of(call), detail_of(call));
}

static void note_pending_event(tb_http_call_t *call) {
    call->heard_at = tb_clock_now();
    tb_list_remove(&call->link);
    tb_list_append(&call->http->with_pending_events, &call->link);
}

static tb_http_call_t *call_of(CURL *easy) {
    char *owner = NULL;
    curl_easy_getinfo(easy, CURLINFO_PRIVATE, &owner);
    return (tb_http_call_t *)owner;
}

static void drive(tb_http_t *http, curl_socket_t fd, int events) {
    int count;
    curl_multi_socket_action(http->multi, fd, events, &count);
    for (const CURLMsg *done; (done = curl_multi_info_read(http->multi, &count));) {
        tb_http_call_t *call = call_of(done->easy_handle);
        call->finished = true;
        call->result = done->data.result;
        note_pending_event(call);
    }
    for (tb_link_t *link; (link = tb_list_first(&http->with_pending_events));) {
        tb_list_remove(link);
        report(TB_OWNER(link, tb_http_call_t, link));
    }
}

static void on_socket_ready(int fd, short what, void *http) {
    drive(http, fd,
          (what & EV_READ ? CURL_CSELECT_IN : 0) | (what & EV_WRITE ? CURL_CSELECT_OUT : 0));
}

static void on_timer(void *http) {
    drive(http, CURL_SOCKET_TIMEOUT, 0);
}

static bool on_tick(void *ctx, int fd) {
    tb_http_t *http = ctx;
    http->bytes_read = 0;
    drive(http, fd, CURL_CSELECT_IN);
    return http->bytes_read > CURL_MAX_WRITE_SIZE / 2;
}

static void stop_watching(tb_http_t *http, watch_t *watch, curl_socket_t fd) {
    if (watch->is_batched)
        tb_ticker_remove(http->ticker, fd);
    if (watch->reader)
        watch->reader->watch = NULL;
    event_free(watch->event);
    free(watch);
}

static watch_t *start_watching(tb_http_t *http, CURL *easy, curl_socket_t fd, int what) {
    const int kinds = (what & CURL_POLL_IN ? EV_READ : 0) | (what & CURL_POLL_OUT ? EV_WRITE : 0);
    watch_t *watch = tb_alloc(sizeof *watch);
    watch->event = tb_loop_event(fd, (short)(kinds | EV_PERSIST), on_socket_ready, http);
    event_add(watch->event, NULL);
    tb_http_call_t *call = call_of(easy);
    /* After a TLS handshake curl goes on reading the same socket and does not say so again. So the
     * call is linked to whichever socket it read last, also before its request has been sent. */
    if (what == CURL_POLL_IN && call) {
        if (call->watch)
            call->watch->reader = NULL;
        watch->reader = call;
        call->watch = watch;
    }
    return watch;
}

static int watch_socket(CURL *easy, curl_socket_t fd, int what, void *arg, void *old_watch) {
    tb_http_t *http = arg;
    if (old_watch)
        stop_watching(http, old_watch, fd);
    curl_multi_assign(http->multi, fd,
                      what == CURL_POLL_REMOVE ? NULL : start_watching(http, easy, fd, what));
    return 0;
}

void tb_http_set_tick(tb_http_t *http, tb_ms_t tick) {
    if (tick > 0)
        http->ticker = tb_ticker_new(tick, on_tick, http);
}

void tb_http_allow_batching(tb_http_call_t *call) {
    tb_http_t *http = call->http;
    watch_t *watch = call->watch;
    if (!watch || watch->is_batched || !http->ticker || http->call_count < BATCHED_FROM)
        return;
    watch->is_batched = tb_ticker_add(http->ticker, event_get_fd(watch->event));
    if (watch->is_batched)
        event_del(watch->event);
}

static int set_timer(CURLM *multi, long delay, void *arg) {
    (void)multi;
    tb_http_t *http = arg;
    if (delay < 0)
        tb_timer_clear(http->timer);
    else
        tb_timer_set(http->timer, delay);
    return 0;
}

tb_http_t *tb_http_new(void) {
    require(curl_global_init_mem(CURL_GLOBAL_DEFAULT, malloc, wiping_free, wiping_realloc, strdup,
                                 calloc) == CURLE_OK);
    tb_http_t *http = tb_alloc(sizeof *http);
    tb_err_t err;
    http->multi = curl_multi_init();
    http->trust = tb_trust_new(TB_STR(""), &err);
    require(http->multi && http->trust);
    http->timer = tb_timer_new(on_timer, http);
    tb_list_init(&http->with_pending_events);
    curl_multi_setopt(http->multi, CURLMOPT_SOCKETFUNCTION, watch_socket);
    curl_multi_setopt(http->multi, CURLMOPT_SOCKETDATA, http);
    curl_multi_setopt(http->multi, CURLMOPT_TIMERFUNCTION, set_timer);
    curl_multi_setopt(http->multi, CURLMOPT_TIMERDATA, http);
    curl_multi_setopt(http->multi, CURLMOPT_MAXCONNECTS, (long)TB_HTTP_IDLE_MAX);
    return http;
}

bool tb_http_trust(tb_http_t *http, tb_str_t extra_pem, tb_err_t *err) {
    if (tb_trust_is(http->trust, extra_pem))
        return true;
    tb_trust_t *trust = tb_trust_new(extra_pem, err);
    if (!trust)
        return false;
    tb_trust_free(http->trust);
    http->trust = trust;
    return true;
}

void tb_http_free(tb_http_t *http) {
    if (!http)
        return;
    curl_multi_cleanup(http->multi);
    tb_ticker_free(http->ticker);
    tb_timer_free(http->timer);
    tb_trust_free(http->trust);
    free(http);
    curl_global_cleanup();
}

/* When a kept-alive connection closes with no response, curl sends the request again on a new one,
 * although the server may have acted on it. */
static int before_sending(void *arg, char *peer, char *local, int peer_port, int local_port) {
    (void)peer, (void)local, (void)peer_port, (void)local_port;
    tb_http_call_t *call = arg;
    if (call->sent)
        return CURL_PREREQFUNC_ABORT;
    call->sent = true;
    return CURL_PREREQFUNC_OK;
}

static size_t on_header(char *line, size_t one, size_t len, void *arg) {
    (void)one;
    tb_http_call_t *call = arg;
    call->head_size += len;
    if (call->head_size > TB_HTTP_HEAD_MAX)
        return 0;
    long status = 0;
    curl_easy_getinfo(call->easy, CURLINFO_RESPONSE_CODE, &status);
    const tb_str_t header = tb_str_trim((tb_str_t){line, len});
    if (status >= 200 && header.len == 0)
        call->status = (int)status;
    if (tb_str_is(header, "Server: llama.cpp"))
        memcpy(call->http->closing_origin, call->origin, ORIGIN_SIZE);
    note_pending_event(call);
    return len;
}

static size_t on_body(char *bytes, size_t one, size_t len, void *arg) {
    (void)one;
    tb_http_call_t *call = arg;
    if (!call->status)
        return 0;
    if (call->received.len == 0)
        note_pending_event(call);
    tb_buf_add(&call->received, (tb_str_t){bytes, len});
    call->http->bytes_read += len;
    return len;
}

/* The timer is moved when it fires, which is cheaper than at every read. */
static void on_stall_timer(void *arg) {
    tb_http_call_t *call = arg;
    const tb_ms_t left = call->heard_at + call->stall_timeout - tb_clock_now();
    if (left > 0)
        tb_timer_set(call->stall_timer, left);
    else if (call->sent)
        end(call, TB_HTTP_STALLED, "the server has gone silent");
    else
        end(call, TB_HTTP_UNREACHABLE, "no connection was made in time");
}

/* We choose the proxy, because curl would also obey http_proxy and ALL_PROXY. curl still applies
 * NO_PROXY. */
static const char *proxy_for(const char *url) {
    if (strncasecmp(url, "https:", strlen("https:")) != 0)
        return "";
    const char *proxy = getenv("https_proxy");
    if (!proxy || !proxy[0])
        proxy = getenv("HTTPS_PROXY");
    return proxy ? proxy : "";
}

static tb_str_t origin_of(const char *url) {
    const char *slashes = strstr(url, "//"), *host = slashes ? slashes + 2 : url;
    return (tb_str_t){url, (size_t)(host - url) + strcspn(host, "/?#")};
}

static void set_connection(tb_http_call_t *call, const tb_http_request_t *request) {
    CURL *easy = call->easy;
    tb_str_copy(call->origin, sizeof call->origin, origin_of(request->url));
    const bool is_alone =
        request->is_alone || strcmp(call->origin, call->http->closing_origin) == 0;
    curl_easy_setopt(easy, CURLOPT_PROTOCOLS_STR, "http,https");
    /* With a connection to each stream, one that is slow or cancelled cannot hold up another. */
    curl_easy_setopt(easy, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1);
    curl_easy_setopt(easy, CURLOPT_PROXY, proxy_for(request->url));
    curl_easy_setopt(easy, CURLOPT_SUPPRESS_CONNECT_HEADERS, 1L);
    curl_easy_setopt(easy, CURLOPT_CONNECTTIMEOUT_MS, (long)request->connect_timeout);
    curl_easy_setopt(easy, CURLOPT_TCP_KEEPALIVE, 1L);
    curl_easy_setopt(easy, CURLOPT_NOSIGNAL, 1L);
    /* Or else cancelling a call would block until its name lookup returns. */
    curl_easy_setopt(easy, CURLOPT_QUICK_EXIT, 1L);
    curl_easy_setopt(easy, CURLOPT_FRESH_CONNECT, (long)is_alone);
    curl_easy_setopt(easy, CURLOPT_FORBID_REUSE, (long)is_alone);
    call->trust = tb_trust_apply(request->trust ? request->trust : call->http->trust, easy);
}

static void add_header(tb_http_call_t *call, const char *line) {
    call->headers = curl_slist_append(call->headers, line);
    require(call->headers);
}

static void set_message(tb_http_call_t *call, const tb_http_request_t *request) {
    CURL *easy = call->easy;
    curl_easy_setopt(easy, CURLOPT_URL, request->url);
    curl_easy_setopt(easy, CURLOPT_CUSTOMREQUEST, request->method);
    curl_easy_setopt(easy, CURLOPT_NOBODY, (long)(strcmp(request->method, "HEAD") == 0));
    curl_easy_setopt(easy, CURLOPT_USERAGENT, "tightbeam/" TB_VERSION);
    add_header(call, "Expect:");
    for (const char *const *line = request->headers; line && *line; line++)
        add_header(call, *line);
    curl_easy_setopt(easy, CURLOPT_HTTPHEADER, call->headers);
    if (!request->body)
        return;
    call->body = *request->body;
    *request->body = (tb_buf_t){0};
    curl_easy_setopt(easy, CURLOPT_POSTFIELDSIZE_LARGE, (curl_off_t)call->body.len);
    curl_easy_setopt(easy, CURLOPT_POSTFIELDS, call->body.len ? call->body.data : "");
}

static void set_callbacks(tb_http_call_t *call) {
    CURL *easy = call->easy;
    curl_easy_setopt(easy, CURLOPT_PRIVATE, call);
    curl_easy_setopt(easy, CURLOPT_ERRORBUFFER, call->detail);
    curl_easy_setopt(easy, CURLOPT_PREREQFUNCTION, before_sending);
    curl_easy_setopt(easy, CURLOPT_PREREQDATA, call);
    curl_easy_setopt(easy, CURLOPT_HEADERFUNCTION, on_header);
    curl_easy_setopt(easy, CURLOPT_HEADERDATA, call);
    curl_easy_setopt(easy, CURLOPT_WRITEFUNCTION, on_body);
    curl_easy_setopt(easy, CURLOPT_WRITEDATA, call);
}

tb_http_call_t *tb_http_start(tb_http_t *http, const tb_http_request_t *request,
                              const tb_http_handlers_t *handlers, void *ctx) {
    tb_http_call_t *call = tb_alloc(sizeof *call);
    *call = (tb_http_call_t){
        .http = http,
        .handlers = handlers,
        .ctx = ctx,
        .easy = curl_easy_init(),
        .stall_timer = tb_timer_new(on_stall_timer, call),
        .stall_timeout = request->stall_timeout,
        .heard_at = tb_clock_now(),
    };
    require(call->easy);
    http->call_count++;
    set_connection(call, request);
    set_message(call, request);
    set_callbacks(call);
    curl_easy_setopt(call->easy, CURLOPT_CONNECT_ONLY, (long)(handlers->linked != NULL));
    if (call->stall_timeout > 0)
        tb_timer_set(call->stall_timer, call->stall_timeout);
    require(curl_multi_add_handle(http->multi, call->easy) == CURLM_OK);
    return call;
}

const char *tb_http_header(const tb_http_call_t *call, const char *name) {
    struct curl_header *header;
    const CURLHcode code = curl_easy_header(call->easy, name, 0, CURLH_HEADER, -1, &header);
    return code == CURLHE_OK ? header->value : "";
}

bool tb_http_next_header(const tb_http_call_t *call, void **cursor, tb_str_t *name,
                         tb_str_t *value) {
    struct curl_header *header = curl_easy_nextheader(call->easy, CURLH_HEADER, -1, *cursor);
    if (!header)
        return false;
    *cursor = header;
    *name = tb_str(header->name);
    *value = tb_str(header->value);
    return true;
}

/* When a call is resumed, curl sets its timer to fire at once. So bytes that it had kept are
 * reported from the loop. */
void tb_http_pause(tb_http_call_t *call, bool is_paused) {
    if (call->is_paused == is_paused || call->finished)
        return;
    call->is_paused = is_paused;
    curl_easy_pause(call->easy, is_paused ? CURLPAUSE_RECV : CURLPAUSE_CONT);
    call->heard_at = tb_clock_now();
    if (is_paused)
        tb_timer_clear(call->stall_timer);
    else if (call->stall_timeout > 0)
        tb_timer_set(call->stall_timer, call->stall_timeout);
}

void tb_http_cancel(tb_http_call_t *call) {
    if (!call)
        return;
    if (call == call->http->reporting)
        call->handlers = NULL;
    else
        destroy(call);
}

ssize_t tb_http_link_read(tb_http_call_t *call, char *bytes, size_t size) {
    size_t count = 0;
    const CURLcode code = curl_easy_recv(call->easy, bytes, size, &count);
    return code == CURLE_AGAIN ? 0 : code == CURLE_OK && count > 0 ? (ssize_t)count : -1;
}

ssize_t tb_http_link_write(tb_http_call_t *call, tb_str_t bytes) {
    size_t count = 0;
    const CURLcode code = curl_easy_send(call->easy, bytes.ptr, bytes.len, &count);
    return code == CURLE_AGAIN || code == CURLE_OK ? (ssize_t)count : -1;
}
