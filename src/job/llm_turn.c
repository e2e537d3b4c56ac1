#include "job/llm_turn.h"

#include "core/memory_account.h"
#include "core/redact.h"
#include "core/utf8.h"
#include "grpc/outbox.h"
#include "grpc/wire.h"
#include "history/limits.h"
#include "job/base_url.h"
#include "job/confinement.h"
#include "job/extra_headers.h"
#include "net/retry_after.h"
#include "provider/cloud.h"
#include "provider/wording.h"

#include <string.h>

#define CONNECT_TIMEOUT (30 * TB_SECOND)
#define ALIVE_INTERVAL TB_SECOND
#define CHECK_INTERVAL 2 /* Between two checks of whether the confinement is outdated. */
/* A connection can be used again only if its response is read to the end. */
#define BODY_END_WAIT 250
#define ERROR_BODY_WAIT (2 * TB_SECOND)
/* The controller may have given the turn to another Job meanwhile, so the provider is called only
 * once our claim is confirmed. The contract does not require that confirmation, so we go on without
 * it after this wait. But a budget has reserved for one call only, so such a turn is dropped. */
#define CONFIRM_WAIT 250
#define BUDGET_CONFIRM_WAIT (30 * TB_SECOND)

/* With more than this waiting for the controller, the provider's response is not read further. */
#define OUTBOX_MAX (256 * TB_KIB)
#define COLLECTED_PART 8 /* Of the memory limit, for the responses that are being collected. */

struct tb_llm_turn {
    tb_llm_turns_t *turns;
    tb_pool_t *pool; /* Holds the turn itself. */
    const tb_llm_turn_handlers_t *handlers;
    void *ctx;
    tb_credential_t credential;
    tb_post_t post;       /* The provider's request. Its `url` is NULL unless it waits. */
    tb_http_call_t *call; /* The call to the provider, or NULL. */
    size_t request_size;
    tb_memory_share_t memory;
    size_t unsent_bytes; /* Of the response, since the last event with content. */
    tb_link_t collecting;
    bool owner_wants_pause;
    uint32_t retry_after_ms;
    bool has_lost_provider;
    bool is_confirmed;
    bool has_whole_answer;
    bool has_budget, owes_usage;
    bool may_be_billed; /* The latest call to the provider. */
    tb_rpc_t *rpc;
    tb_outbox_t outbox;
    bool has_sent_event; /* The bytes that are being read have given an event. */
    tb_ms_t sent_at;
    tb_timer_t *timer; /* Bounds the waits for the claim, the body's end and the controller. */
};

/* The controller holds back the answers that it sees growing (turn/job_memory.h). A response that
 * is no stream is collected here first, so here it waits if those before it take too much. */
static bool waits_for_older_responses(const tb_llm_turn_t *turn) {
    if (!turn->collecting.next || tb_list_first(&turn->turns->collecting) == &turn->collecting)
        return false;
    size_t collected = 0;
    TB_LIST_EACH (link, &turn->turns->collecting)
        collected += TB_OWNER(link, tb_llm_turn_t, collecting)->unsent_bytes;
    return collected > tb_memory_limit() / COLLECTED_PART;
}

static void update_pause(const tb_llm_turn_t *turn) {
    if (turn->call)
        tb_http_pause(turn->call, turn->owner_wants_pause || turn->outbox.bytes > OUTBOX_MAX ||
                                      waits_for_older_responses(turn));
}

static void stop_collecting(tb_llm_turn_t *turn) {
    if (!turn->collecting.next)
        return;
    tb_list_remove(&turn->collecting);
    TB_LIST_EACH (link, &turn->turns->collecting)
        update_pause(TB_OWNER(link, tb_llm_turn_t, collecting));
}

static void count_memory(tb_llm_turn_t *turn) {
    const bool was_short = !tb_memory_fits(0);
    tb_memory_set(&turn->memory,
                  turn->request_size + turn->outbox.bytes + turn->handlers->size(turn->ctx));
    update_pause(turn);
    if (was_short && tb_memory_fits(0))
        turn->turns->on_room(turn->turns->ctx);
}

static void hang_up(tb_llm_turn_t *turn) {
    tb_http_cancel(turn->call);
    turn->call = NULL;
    turn->request_size = 0;
}

static void destroy(tb_llm_turn_t *turn) {
    tb_llm_turns_t *turns = turn->turns;
    hang_up(turn);
    stop_collecting(turn);
    tb_credential_wipe(&turn->credential);
    tb_outbox_clear(&turn->outbox);
    tb_buf_free(&turn->post.body);
    turn->handlers->free(turn->ctx);
    tb_memory_set(&turn->memory, 0);
    tb_timer_free(turn->timer);
    tb_pool_free(turn->pool);
    turns->count--;
    turns->on_room(turns->ctx);
}

/* ---- To the controller ---- */

static void send_ending(tb_llm_turn_t *turn, const tb_event_t *ending) {
    hang_up(turn);
    tb_credential_wipe(&turn->credential);
    tb_outbox_put(&turn->outbox, ending);
    tb_timer_set(turn->timer, turn->handlers->ack_wait);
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
static tb_str_t conceal_target(const tb_llm_turn_t *turn, tb_str_t text) {
    const tb_target_t *target = &turn->credential.target;
    text = conceal_address(turn->pool, text, &target->base_url);
    text = tb_conceal(turn->pool, text, target->model, "[model]");
    for (const tb_provider_t *const *provider = tb_providers; *provider; provider++)
        if (!(*provider)->answer)
            text = tb_conceal(turn->pool, text, tb_str((*provider)->name), "[provider]");
    return text;
}

/* Every error text from the provider or curl passes here, so this is where secrets are blanked. */
static void prepare_error(const tb_llm_turn_t *turn, tb_turn_error_t *error) {
    if (turn->retry_after_ms > 0)
        error->retry_after_ms = turn->retry_after_ms;
    const bool may_lack_version = tb_base_url_may_lack_version(&turn->credential.target) &&
                                  tb_str_take_end(&error->message, " (" TB_NOT_FOUND_ADVICE ")");
    /* The margin keeps a name at the limit whole, so that conceal_target recognizes it. */
    const tb_redaction_t redaction = {turn->credential.secrets, .is_error_message = true,
                                      .max = TB_ERROR_TEXT_MAX + TB_SETTING_MAX};
    error->message = tb_redact_with(turn->pool, error->message, &redaction);
    if (may_lack_version)
        error->message = tb_pool_printf(
            turn->pool, "%.*s (base-url does not end in /v1; add that, since most servers need it)",
            TB_FMT(tb_utf8_cut(error->message, TB_ERROR_TEXT_MAX / 2)));
    /* These are our own words. The provider's may quote the conversation. */
    if (turn->has_lost_provider)
        tb_log(TB_WARN, "%s", error->message.ptr);
    if (turn->turns->conf->hides_provider)
        error->message = conceal_target(turn, error->message);
    error->message = tb_pool_copy(turn->pool, tb_utf8_cut(error->message, TB_ERROR_TEXT_MAX));
}

tb_turn_error_t tb_llm_turn_prepare_error(const tb_llm_turn_t *turn, const tb_turn_error_t *error) {
    tb_turn_error_t prepared = *error;
    prepare_error(turn, &prepared);
    return prepared;
}

void tb_llm_turn_end(tb_llm_turn_t *turn, const tb_event_t *ending) {
    tb_event_t prepared = *ending;
    if (prepared.type == TB_EVENT_ERROR) {
        prepare_error(turn, &prepared.error);
        prepared.error.is_unbilled = !turn->may_be_billed && !prepared.error.has_begun;
    }
    send_ending(turn, &prepared);
}

void tb_llm_turn_send(tb_llm_turn_t *turn, const tb_event_t *event) {
    turn->has_sent_event = true;
    if (turn->call && event->type != TB_EVENT_ALIVE && event->type != TB_EVENT_RELAY_HEAD) {
        tb_http_allow_batching(turn->call);
        turn->unsent_bytes = 0;
        stop_collecting(turn);
    }
    tb_outbox_put(&turn->outbox, event);
}

void tb_llm_turn_report_usage(tb_llm_turn_t *turn, tb_usage_t usage) {
    if (!turn->owes_usage || usage.input_tokens == 0)
        return;
    turn->owes_usage = false;
    tb_outbox_put(&turn->outbox, &(tb_event_t){TB_EVENT_USAGE, .usage = usage});
}

bool tb_llm_turn_is_busy(const tb_llm_turn_t *turn) {
    return tb_rpc_busy(turn->rpc);
}

/* The controller gives up on a turn that is silent. While the provider sends only what is not
 * passed on, such as thinking or a part of a whole answer, this sends an empty event each second.
 */
static void send_keepalive(tb_llm_turn_t *turn) {
    const tb_ms_t now = tb_clock_now();
    if (!turn->has_sent_event && now - turn->sent_at >= ALIVE_INTERVAL)
        tb_llm_turn_send(turn, &(tb_event_t){.type = TB_EVENT_ALIVE});
    if (turn->has_sent_event)
        turn->sent_at = now;
    turn->has_sent_event = false;
}

/* ---- The call to the provider ---- */

static void on_head(void *ctx, int status) {
    tb_llm_turn_t *turn = ctx;
    /* After a proxy's timeout (Cloudflare's is 524), the model behind it may work on. */
    turn->may_be_billed = status < 300 || status == 504 || status == 524;
    char in_ms[32];
    tb_str_copy(in_ms, sizeof in_ms, tb_str(tb_http_header(turn->call, "retry-after-ms")));
    turn->retry_after_ms = tb_retry_after(in_ms, tb_http_header(turn->call, "retry-after"));
    if (!turn->handlers->head(turn->ctx, status, turn->call))
        tb_timer_set(turn->timer, ERROR_BODY_WAIT);
    send_keepalive(turn);
}

static void on_body(void *ctx, tb_str_t bytes) {
    tb_llm_turn_t *turn = ctx;
    turn->unsent_bytes += bytes.len;
    if (turn->unsent_bytes > TB_MEMORY_SMALL && !turn->collecting.next)
        tb_list_append(&turn->turns->collecting, &turn->collecting);
    const bool is_whole = turn->handlers->body(turn->ctx, bytes);
    count_memory(turn);
    if (!turn->call || turn->has_whole_answer)
        return;
    turn->has_whole_answer = is_whole;
    if (is_whole)
        tb_timer_set(turn->timer, BODY_END_WAIT);
    else
        send_keepalive(turn);
}

static tb_turn_error_t describe(const tb_llm_turn_t *turn, tb_http_outcome_t outcome,
                                const char *detail) {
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

static void end_call(tb_llm_turn_t *turn, const tb_turn_error_t *cause) {
    hang_up(turn);
    tb_timer_set(turn->timer, turn->handlers->ack_wait);
    turn->handlers->ended(turn->ctx, cause);
    count_memory(turn);
}

static void on_ended(void *ctx, tb_http_outcome_t outcome, const char *detail) {
    tb_llm_turn_t *turn = ctx;
    turn->call = NULL;
    const bool is_unreachable = outcome == TB_HTTP_UNREACHABLE || outcome == TB_HTTP_UNTRUSTED;
    turn->may_be_billed &= !is_unreachable;
    turn->has_lost_provider = is_unreachable && !turn->turns->is_unreachable;
    turn->turns->is_unreachable = is_unreachable;
    if (outcome == TB_HTTP_DONE) {
        end_call(turn, NULL);
    } else {
        const tb_turn_error_t cause = describe(turn, outcome, detail);
        end_call(turn, &cause);
    }
}

/* Each line is a copy, for the caller to wipe. */
static const char *const *list_headers(const tb_llm_turn_t *turn) {
    static const char *const fixed[] = {"Content-Type: application/json",
                                        "Accept: text/event-stream, application/json"};
    const tb_credential_t *credential = &turn->credential;
    size_t most = 1 + TB_COUNT(fixed) + credential->headers.count;
    for (const char *const *line = turn->post.headers; line && *line; line++)
        most++;
    const char **lines = TB_NEW(turn->pool, const char *, most + 1), **next = lines;
    if (credential->key.len > 0)
        *next++ = tb_pool_printf(turn->pool, "%s%s", tb_cloud_key_prefix(&credential->target),
                                 credential->key.ptr)
                      .ptr;
    for (size_t i = 0; i < TB_COUNT(fixed); i++)
        *next++ = tb_pool_copy(turn->pool, tb_str(fixed[i])).ptr;
    tb_extra_headers_merge(turn->pool, credential->headers, turn->post.headers, next);
    return lines;
}

static void call_provider(void *ctx) {
    static const tb_http_handlers_t handlers = {
        .head = on_head, .body = on_body, .ended = on_ended};
    tb_llm_turn_t *turn = ctx;
    tb_post_t *post = &turn->post;
    turn->is_confirmed = true;
    if (!post->url)
        return;
    tb_timer_clear(turn->timer);
    const tb_http_request_t request = {
        .method = "POST",
        .url = post->url,
        .headers = list_headers(turn),
        .body = &post->body,
        .connect_timeout = CONNECT_TIMEOUT,
        .stall_timeout = turn->turns->conf->stall_timeout,
    };
    turn->may_be_billed = true;
    turn->call = tb_http_start(turn->turns->http, &request, &handlers, turn);
    for (const char *const *line = request.headers; *line; line++)
        explicit_bzero((char *)*line, strlen(*line));
    post->url = NULL;
}

void tb_llm_turn_post(tb_llm_turn_t *turn, const tb_post_t *post) {
    turn->post = *post;
    turn->request_size = post->body.len;
    turn->has_whole_answer = false;
    count_memory(turn);
    if (turn->is_confirmed)
        call_provider(turn);
    else
        tb_timer_set(turn->timer, turn->has_budget ? BUDGET_CONFIRM_WAIT : CONFIRM_WAIT);
}

void tb_llm_turn_pause(tb_llm_turn_t *turn, bool is_paused) {
    turn->owner_wants_pause = is_paused;
    update_pause(turn);
}

/* ---- The turn's life ---- */

static void on_timer(void *ctx) {
    tb_llm_turn_t *turn = ctx;
    if (turn->post.url && turn->has_budget) {
        turn->post.url = NULL;
        tb_llm_turn_end(
            turn, &(tb_event_t){TB_EVENT_ERROR, .error = tb_own_error(
                                                    503, TB_ERROR_OTHER,
                                                    "the controller did not confirm the Job's "
                                                    "claim, so nothing was sent; retry the turn")});
    } else if (turn->post.url) {
        call_provider(turn);
    } else if (turn->call) {
        const tb_turn_error_t cause = describe(turn, TB_HTTP_BROKEN, "its body did not end");
        end_call(turn, &cause);
    } else {
        tb_log(TB_WARN, "the controller did not acknowledge an answer in %g s; check its log",
               TB_SECONDS(turn->handlers->ack_wait));
        tb_rpc_cancel(turn->rpc);
        destroy(turn);
    }
}

static bool load_credential(tb_llm_turn_t *turn, const tb_assignment_t *assignment, tb_err_t *err) {
    const char *dir = turn->turns->conf->secret_dir;
    tb_warnings_t warnings = {0};
    const bool ok =
        tb_credential_read(turn->pool, dir, assignment, &turn->credential, &warnings, err);
    if (ok && turn->credential.disagreement.len > 0)
        tb_warnings_add(&warnings, "%s", turn->credential.disagreement.ptr);
    tb_warnings_log(&warnings, &turn->turns->logged_warnings);
    if (!ok)
        return false;
    turn->turns->profile = turn->credential.profile;
    return tb_http_trust(turn->turns->http, turn->credential.extra_ca, err) ||
           tb_fail(err, "%s/ca.crt is %s; put the CA's certificate in it, or remove it", dir,
                   err->text);
}

/* The check looks at some twenty files, so turns that come together share one. */
static bool is_check_due(const tb_llm_turns_t *turns) {
    return turns->is_outdated || tb_clock_now() - turns->confinement_checked >= CHECK_INTERVAL;
}

static bool return_if_outdated(tb_llm_turn_t *turn) {
    tb_llm_turns_t *turns = turn->turns;
    turns->confinement_checked = tb_clock_now();
    turns->is_outdated = tb_job_is_outdated();
    if (!turns->is_outdated)
        return false;
    send_ending(turn, &(tb_event_t){TB_EVENT_RETURNED, .profile = &turns->profile});
    return true;
}

const tb_credential_t *tb_llm_turn_read_credential(tb_llm_turn_t *turn,
                                                   const tb_assignment_t *assignment) {
    tb_err_t err;
    tb_hash_t *logged = &turn->turns->logged_credential_error;
    if (is_check_due(turn->turns) && return_if_outdated(turn))
        return NULL;
    if (load_credential(turn, assignment, &err)) {
        *logged = (tb_hash_t){0};
        turn->has_budget = assignment->budget_limit > 0;
        turn->owes_usage = assignment->wants_usage;
        const tb_job_profile_t *profile = &turn->turns->profile;
        if (!assignment->assumed || memcmp(profile, assignment->assumed, sizeof *profile) == 0)
            return &turn->credential;
        send_ending(turn, &(tb_event_t){TB_EVENT_RETURNED, .profile = profile});
        return NULL;
    }
    /* A file may have been replaced since the last check. */
    if (return_if_outdated(turn))
        return NULL;
    const tb_hash_t hash = tb_sha256(tb_str(err.text));
    if (strcmp(hash.hex, logged->hex) != 0)
        tb_log(TB_ERROR, "%s", err.text);
    *logged = hash;
    send_ending(
        turn, &(tb_event_t){TB_EVENT_ERROR, .error = tb_own_error(500, TB_ERROR_CONFIG, err.text)});
    return NULL;
}

static void on_writable(void *ctx) {
    tb_llm_turn_t *turn = ctx;
    tb_outbox_flush(&turn->outbox);
    if (turn->handlers->writable)
        turn->handlers->writable(turn->ctx);
    count_memory(turn);
}

static void on_closed(void *ctx, grpc_status_code status, tb_str_t detail) {
    if (status != GRPC_STATUS_OK)
        tb_log(TB_DEBUG, "the controller ended a turn: %.*s", TB_FMT(detail));
    destroy(ctx);
}

void tb_llm_turn_hand_over(tb_llm_turn_t *turn, const tb_llm_turn_handlers_t *handlers, void *ctx) {
    turn->handlers->free(turn->ctx);
    turn->handlers = handlers;
    turn->ctx = ctx;
}

tb_llm_turn_t *tb_llm_turn_claim(tb_llm_turns_t *turns, tb_pool_t *pool, tb_str_t turn_id,
                                 const tb_llm_turn_handlers_t *handlers, void *ctx) {
    static const tb_rpc_handlers_t rpc_handlers = {
        .confirmed = call_provider, .writable = on_writable, .closed = on_closed};
    tb_llm_turn_t *turn = TB_NEW(pool, tb_llm_turn_t, 1);
    *turn = (tb_llm_turn_t){.turns = turns,
                            .pool = pool,
                            .handlers = handlers,
                            .ctx = ctx,
                            .memory.use = TB_MEMORY_ANSWERS,
                            .sent_at = tb_clock_now(),
                            .timer = tb_timer_new(on_timer, turn)};
    turns->count++;
    const tb_call_options_t options = {
        .method = TB_METHOD("StreamTurnResult"),
        .header_name = turn_id.len ? TB_TURN_ID_HEADER : NULL,
        .header_value = tb_pool_copy(pool, turn_id).ptr,
    };
    turn->rpc = tb_client_call(turns->client, &options, &rpc_handlers, turn);
    tb_outbox_init(&turn->outbox, turn->rpc, false);
    return turn;
}
