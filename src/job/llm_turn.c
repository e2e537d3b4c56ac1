#include "job/llm_turn.h"

#include "core/redact.h"
#include "core/utf8.h"
#include "grpc/outbox.h"
#include "grpc/wire.h"
#include "history/limits.h"
#include "job/credential.h"
#include "net/retry_after.h"
#include "provider/completion.h"

#include <stdio.h>
#include <string.h>

#define CONNECT_TIMEOUT (30 * TB_SECOND)
#define ALIVE_INTERVAL TB_SECOND
/* A connection can be used again only if its response is read to the end. */
#define BODY_END_WAIT 250
#define ERROR_BODY_WAIT (2 * TB_SECOND)
/* The controller may have given the turn to another Job meanwhile, so the provider is called only
 * once our claim is confirmed. The contract does not require that confirmation, so we go on without
 * it after this wait. */
#define CONFIRM_WAIT 250
#define ACK_WAIT (60 * TB_SECOND)

typedef struct {
    tb_llm_turns_t *turns;
    tb_pool_t *pool; /* Holds the turn itself. */
    tb_credential_t credential;
    tb_completion_t *completion;
    tb_post_t post;       /* The provider's request. Its `path` is NULL once it is sent. */
    tb_http_call_t *call; /* The call to the provider, or NULL once that is over. */
    uint32_t retry_after_ms;
    bool never_connected;
    tb_rpc_t *rpc;
    tb_outbox_t outbox;
    bool has_sent_event; /* The bytes that are being read have given an event. */
    tb_ms_t sent_at;
    tb_timer_t *timer; /* Bounds the waits for the claim, the body's end and the controller. */
} turn_t;

static void drop_provider(turn_t *turn) {
    tb_http_cancel(turn->call);
    turn->call = NULL;
    tb_credential_wipe(&turn->credential);
}

static void destroy(turn_t *turn) {
    tb_llm_turns_t *turns = turn->turns;
    drop_provider(turn);
    tb_outbox_clear(&turn->outbox);
    tb_buf_free(&turn->post.body);
    tb_completion_free(turn->completion);
    tb_timer_free(turn->timer);
    tb_pool_free(turn->pool);
    turns->count--;
    turns->on_ended(turns->ctx);
}

static void send_ending(turn_t *turn, const tb_event_t *ending) {
    drop_provider(turn);
    tb_outbox_put(&turn->outbox, ending);
    tb_timer_set(turn->timer, ACK_WAIT);
}

/* The port goes too, since it alone can tell which server this is. curl writes "HOST port N". */
static tb_str_t conceal_address(tb_pool_t *pool, tb_str_t text, const tb_url_t *url) {
    size_t colon = url->origin.len;
    while (colon > 0 && url->origin.ptr[colon - 1] != ':')
        colon--;
    const tb_str_t port = tb_str_skip(url->origin, colon);
    const tb_str_t spellings[] = {
        url->origin,
        tb_pool_printf(pool, "%.*s:%.*s", TB_FMT(url->host), TB_FMT(port)),
        tb_pool_printf(pool, "%.*s port %.*s", TB_FMT(url->host), TB_FMT(port)),
        url->host,
    };
    for (size_t i = 0; i < TB_COUNT(spellings); i++)
        text = tb_conceal(pool, text, spellings[i], "[address]");
    return text;
}

/* Every vendor's name is replaced. Otherwise an agent could have all three names quoted back, and
 * see which of them goes missing. */
static tb_str_t conceal_target(const turn_t *turn, tb_str_t text) {
    const tb_target_t *target = &turn->credential.target;
    text = conceal_address(turn->pool, text, &target->base_url);
    text = tb_conceal(turn->pool, text, target->model, "[model]");
    for (const tb_provider_t *const *provider = tb_providers; *provider; provider++)
        if (!(*provider)->answer)
            text = tb_conceal(turn->pool, text, tb_str((*provider)->name), "[provider]");
    return text;
}

/* Sends the turn's last event. Every error text from the provider or curl passes here, so this is
 * where the key is blanked. */
static void conclude(turn_t *turn) {
    tb_event_t ending = *tb_completion_ending(turn->completion);
    if (ending.type == TB_EVENT_ERROR) {
        tb_turn_error_t *error = &ending.error;
        if (turn->retry_after_ms > 0)
            error->retry_after_ms = turn->retry_after_ms;
        /* The margin keeps a name at the limit whole, so that conceal_target recognizes it. */
        error->message = tb_redact(turn->pool, error->message, turn->credential.key,
                                   TB_ERROR_TEXT_MAX + TB_SETTING_MAX);
        /* Other errors may quote the conversation, which the process log must not. */
        if (error->kind == TB_ERROR_CONFIG || turn->never_connected)
            tb_log(TB_WARN, "a turn failed with %d: %s", error->code, error->message.ptr);
        else
            tb_log(TB_DEBUG, "a turn failed with %d", error->code);
        if (turn->turns->conf->hides_provider)
            error->message = conceal_target(turn, error->message);
        error->message = tb_pool_copy(turn->pool, tb_utf8_cut(error->message, TB_ERROR_TEXT_MAX));
    }
    send_ending(turn, &ending);
}

static void on_event(void *ctx, const tb_event_t *event) {
    turn_t *turn = ctx;
    turn->has_sent_event = true;
    if (turn->call && event->type != TB_EVENT_ALIVE)
        tb_http_allow_batching(turn->call);
    tb_outbox_put(&turn->outbox, event);
}

/* The controller gives up on a turn that is silent. While the provider sends only thinking or
 * pings, which are not passed on, this sends an empty event each second. */
static void send_keepalive(turn_t *turn) {
    const tb_ms_t now = tb_clock_now();
    if (!turn->has_sent_event && now - turn->sent_at >= ALIVE_INTERVAL)
        on_event(turn, &(tb_event_t){.type = TB_EVENT_ALIVE});
    if (turn->has_sent_event)
        turn->sent_at = now;
    turn->has_sent_event = false;
}

static void on_head(void *ctx, int status) {
    turn_t *turn = ctx;
    char in_ms[32];
    tb_str_copy(in_ms, sizeof in_ms, tb_str(tb_http_header(turn->call, "retry-after-ms")));
    turn->retry_after_ms = tb_retry_after(in_ms, tb_http_header(turn->call, "retry-after"));
    if (!tb_completion_head(turn->completion, status, tb_http_header(turn->call, "content-type")))
        tb_timer_set(turn->timer, ERROR_BODY_WAIT);
    send_keepalive(turn);
}

static void on_body(void *ctx, tb_str_t bytes) {
    turn_t *turn = ctx;
    if (tb_completion_ending(turn->completion))
        return;
    tb_completion_feed(turn->completion, bytes);
    const tb_event_t *ending = tb_completion_ending(turn->completion);
    if (!ending)
        send_keepalive(turn);
    else if (ending->type == TB_EVENT_COMPLETE)
        tb_timer_set(turn->timer, BODY_END_WAIT);
    else
        conclude(turn);
}

static tb_turn_error_t describe(const turn_t *turn, tb_http_outcome_t outcome, const char *detail) {
    const char *origin = turn->credential.target.base_url.origin.ptr;
    tb_turn_error_t error = {.code = 502, .origin = TB_FROM_PROVIDER};
    if (outcome == TB_HTTP_STALLED) {
        error.code = 504;
        error.message = tb_pool_printf(
            turn->pool,
            "the provider at %s stalled: nothing came for %g s; try again, or raise stall_timeout",
            origin, TB_SECONDS(turn->turns->conf->stall_timeout));
    } else if (outcome == TB_HTTP_UNTRUSTED) {
        error.kind = TB_ERROR_CONFIG;
        error.message = tb_pool_printf(
            turn->pool,
            "cannot trust the provider at %s: %s; check base-url, or put its CA in ca.crt", origin,
            detail);
    } else if (outcome == TB_HTTP_UNREACHABLE) {
        error.message = tb_pool_printf(
            turn->pool, "cannot reach the provider at %s: %s; check base-url and the network",
            origin, detail);
    } else {
        error.message =
            tb_pool_printf(turn->pool, "the stream from the provider at %s was cut: %s; try again",
                           origin, detail);
    }
    return error;
}

static void on_ended(void *ctx, tb_http_outcome_t outcome, const char *detail) {
    turn_t *turn = ctx;
    turn->call = NULL;
    turn->never_connected = outcome == TB_HTTP_UNREACHABLE;
    if (outcome == TB_HTTP_DONE) {
        tb_completion_end(turn->completion, NULL);
    } else {
        const tb_turn_error_t cause = describe(turn, outcome, detail);
        tb_completion_end(turn->completion, &cause);
    }
    conclude(turn);
}

static void call_provider(void *ctx) {
    static const tb_http_handlers_t handlers = {
        .head = on_head, .body = on_body, .ended = on_ended};
    turn_t *turn = ctx;
    tb_post_t *post = &turn->post;
    if (!post->path)
        return;
    tb_timer_clear(turn->timer);
    char key_line[TB_KEY_MAX + 64];
    snprintf(key_line, sizeof key_line, "%s%s", post->key_prefix, turn->credential.key.ptr);
    const char *const headers[] = {key_line, "Content-Type: application/json",
                                   "Accept: text/event-stream, application/json", post->header,
                                   NULL};
    const tb_http_request_t request = {
        .method = "POST",
        .url = tb_url_join(turn->pool, &turn->credential.target.base_url, post->path),
        .headers = headers,
        .body = &post->body,
        .connect_timeout = CONNECT_TIMEOUT,
        .stall_timeout = turn->turns->conf->stall_timeout,
    };
    turn->call = tb_http_start(turn->turns->http, &request, &handlers, turn);
    explicit_bzero(key_line, sizeof key_line);
    post->path = NULL;
}

static void on_timer(void *ctx) {
    turn_t *turn = ctx;
    if (turn->post.path) {
        call_provider(turn);
        return;
    }
    if (turn->call) {
        tb_completion_end(turn->completion, NULL);
        conclude(turn);
        return;
    }
    tb_log(TB_WARN, "the controller did not acknowledge an answer in %g s; check its log",
           TB_SECONDS(ACK_WAIT));
    tb_rpc_cancel(turn->rpc);
    destroy(turn);
}

static bool load_credential(turn_t *turn, const tb_assignment_t *assignment, tb_err_t *err) {
    const char *dir = turn->turns->conf->secret_dir;
    tb_warnings_t warnings = {0};
    const bool ok =
        tb_credential_read(turn->pool, dir, assignment, &turn->credential, &warnings, err);
    if (ok && turn->credential.disagreement.len > 0)
        tb_warnings_add(&warnings, "%s", turn->credential.disagreement.ptr);
    tb_warnings_log(&warnings, &turn->turns->logged_warnings);
    if (!ok)
        return false;
    return tb_http_trust(turn->turns->http, turn->credential.extra_ca, err) ||
           tb_fail(err, "%s/ca.crt is %s; put the CA's certificate in it, or remove it", dir,
                   err->text);
}

static void on_writable(void *ctx) {
    turn_t *turn = ctx;
    tb_outbox_flush(&turn->outbox);
}

static void on_closed(void *ctx, grpc_status_code status, tb_str_t detail) {
    if (status != GRPC_STATUS_OK)
        tb_log(TB_DEBUG, "the controller ended a turn: %.*s", TB_FMT(detail));
    destroy(ctx);
}

static void claim(turn_t *turn, tb_str_t turn_id) {
    static const tb_rpc_handlers_t handlers = {
        .confirmed = call_provider, .writable = on_writable, .closed = on_closed};
    const tb_call_options_t options = {
        .method = TB_METHOD("StreamTurnResult"),
        .header_name = turn_id.len ? TB_TURN_ID_HEADER : NULL,
        .header_value = tb_pool_copy(turn->pool, turn_id).ptr,
    };
    turn->rpc = tb_client_call(turn->turns->client, &options, &handlers, turn);
    tb_outbox_init(&turn->outbox, turn->rpc, false);
}

void tb_llm_turn_start(tb_llm_turns_t *turns, const tb_assignment_t *assignment) {
    tb_pool_t *pool = tb_pool_new();
    turn_t *turn = TB_NEW(pool, turn_t, 1);
    *turn = (turn_t){.turns = turns, .pool = pool, .sent_at = tb_clock_now()};
    turn->timer = tb_timer_new(on_timer, turn);
    turns->count++;
    claim(turn, assignment->turn_id);

    tb_err_t err;
    if (!load_credential(turn, assignment, &err)) {
        tb_log(TB_ERROR, "%s", err.text);
        const tb_turn_error_t error = {.code = 500,
                                       .kind = TB_ERROR_CONFIG,
                                       .origin = TB_FROM_TIGHTBEAM,
                                       .message = tb_str(err.text)};
        send_ending(turn, &(tb_event_t){.type = TB_EVENT_ERROR, .error = error});
        return;
    }
    turn->completion = tb_completion_new(pool, &turn->credential.target, on_event, turn);
    if (tb_completion_begin(turn->completion, assignment, &turn->post))
        tb_timer_set(turn->timer, CONFIRM_WAIT);
    else
        conclude(turn);
}
