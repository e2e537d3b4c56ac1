#include "net/fetch.h"

#include "core/loop.h"
#include "core/pool.h"

struct tb_fetch {
    tb_pool_t *pool; /* Holds the fetch itself. */
    tb_fetch_plan_t plan;
    tb_http_call_t *call;
    tb_timer_t *overdue;
    tb_buf_t body;
    tb_fetched_t fetched;
};

void tb_fetch_cancel(tb_fetch_t *fetch) {
    if (!fetch)
        return;
    tb_http_cancel(fetch->call);
    tb_timer_free(fetch->overdue);
    tb_buf_free(&fetch->body);
    tb_pool_free(fetch->pool);
}

/* `cause` is NULL if the response is whole. */
static void conclude(tb_fetch_t *fetch, const char *cause) {
    tb_http_cancel(fetch->call);
    fetch->call = NULL;
    fetch->fetched.cause = cause ? cause : "";
    fetch->fetched.status = cause ? 0 : fetch->fetched.status;
    fetch->fetched.body = cause ? TB_STR("") : tb_buf_str(&fetch->body);
    fetch->plan.done(fetch->plan.ctx, &fetch->fetched);
    tb_fetch_cancel(fetch);
}

static void on_head(void *ctx, int status) {
    tb_fetch_t *fetch = ctx;
    const char *const *wanted = fetch->plan.wanted;
    fetch->fetched.status = status;
    for (size_t i = 0; wanted && i < TB_FETCH_HEADERS_MAX && wanted[i]; i++)
        fetch->fetched.headers[i] =
            tb_pool_copy(fetch->pool, tb_str(tb_http_header(fetch->call, wanted[i]))).ptr;
}

static void on_body(void *ctx, tb_str_t bytes) {
    tb_fetch_t *fetch = ctx;
    fetch->fetched.is_too_large = fetch->body.len + bytes.len > fetch->plan.body_max;
    if (fetch->fetched.is_too_large)
        conclude(fetch, "it is too large");
    else
        tb_buf_add(&fetch->body, bytes);
}

static void on_ended(void *ctx, tb_http_outcome_t outcome, const char *detail) {
    tb_fetch_t *fetch = ctx;
    fetch->call = NULL;
    fetch->fetched.is_unsent = outcome == TB_HTTP_UNREACHABLE || outcome == TB_HTTP_UNTRUSTED;
    conclude(fetch, outcome == TB_HTTP_DONE ? NULL : detail);
}

static void on_overdue(void *fetch) {
    conclude(fetch, "it did not come in time");
}

tb_fetch_t *tb_fetch_start(tb_http_t *http, const tb_fetch_plan_t *plan) {
    static const tb_http_handlers_t handlers = {
        .head = on_head, .body = on_body, .ended = on_ended};
    tb_pool_t *pool = tb_pool_new();
    tb_fetch_t *fetch = TB_NEW(pool, tb_fetch_t, 1);
    *fetch = (tb_fetch_t){pool, *plan, .overdue = tb_timer_new(on_overdue, fetch)};
    for (size_t i = 0; i < TB_FETCH_HEADERS_MAX; i++)
        fetch->fetched.headers[i] = "";
    tb_timer_set(fetch->overdue, plan->limit);
    fetch->call = tb_http_start(http, &plan->request, &handlers, fetch);
    return fetch;
}
