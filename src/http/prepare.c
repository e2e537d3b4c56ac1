#include "http/prepare.h"

#include "conf/model_match.h"
#include "history/limits.h"
#include "http/error.h"
#include "http/fitting.h"
#include "http/room.h"
#include "protocol/demand.h"
#include "protocol/guard.h"
#include "json/writer.h"

#include <stdlib.h>

/* Each protocol takes only a few names. */
#define PROTOCOL_HEADERS_MAX 8

struct tb_preparation {
    const tb_http_head_t *head;
    const tb_http_route_t *route;
    tb_buf_t body;    /* As the agent sent it. */
    tb_buf_t filled;  /* Empty unless it had references. */
    tb_buf_t guarded; /* Empty unless something was taken out. */
    tb_buf_t changes;
    tb_pool_t *pool;
    tb_memory_share_t share;
    tb_prepared_t result;
    tb_fitting_t fitting;
};

static size_t size_of(const tb_preparation_t *preparation) {
    return preparation->body.len + preparation->filled.len + preparation->guarded.len +
           tb_pool_size(preparation->pool);
}

/* ---- The body ---- */

static bool check_length(uint64_t length, tb_api_error_t *error) {
    return length <= TB_REQUEST_MAX ||
           tb_http_fail(error, 413,
                        "the request's body is larger than the limit of %zu MiB; send less",
                        TB_REQUEST_MAX / TB_MIB);
}

static bool check_encoding(const tb_http_head_t *head, tb_api_error_t *error) {
    return !tb_http_head_has_other(head, "content-encoding", "identity") ||
           tb_http_fail(error, 415,
                        "the request has a content-encoding; send its body uncompressed");
}

tb_preparation_t *tb_preparation_new(const tb_http_head_t *head, const tb_http_route_t *route,
                                     tb_str_t client, tb_api_error_t *error) {
    tb_memory_share_t share = {.use = TB_MEMORY_REQUESTS};
    tb_memory_set_client(&share, client);
    /* Reading and logging the body will take a copy of it. */
    if (!check_encoding(head, error) || !check_length(head->content_length, error) ||
        !tb_http_room_check(&share, 2 * (size_t)head->content_length, error))
        return NULL;
    tb_preparation_t *preparation = tb_alloc(sizeof *preparation);
    preparation->head = head;
    preparation->route = route;
    preparation->pool = tb_pool_new();
    preparation->share = preparation->fitting.share = share;
    return preparation;
}

bool tb_preparation_add(tb_preparation_t *preparation, tb_str_t piece, tb_api_error_t *error) {
    const size_t length = preparation->body.len + piece.len;
    if (!check_length(length, error) || !tb_http_room_take(&preparation->share, length, error))
        return false;
    /* Bodies that grow side by side leave holes in the heap. So a body gets its full size early,
     * though not for a mere announcement. */
    const size_t announced = (size_t)preparation->head->content_length;
    if (announced > length && length >= announced / 16)
        tb_buf_reserve(&preparation->body, announced - preparation->body.len);
    tb_buf_add(&preparation->body, piece);
    return true;
}

void tb_preparation_free(tb_preparation_t *preparation) {
    if (!preparation)
        return;
    tb_buf_free(&preparation->body);
    tb_buf_free(&preparation->filled);
    tb_buf_free(&preparation->guarded);
    tb_buf_free(&preparation->changes);
    tb_fitting_clear(&preparation->fitting);
    tb_pool_free(preparation->pool);
    tb_memory_set(&preparation->share, 0);
    free(preparation);
}

/* ---- Reading it ---- */

static bool read_json(const tb_preparation_t *preparation, tb_pool_t *trees, const tb_buf_t *text,
                      tb_api_request_t *request, tb_api_error_t *error) {
    return tb_http_room_read(&preparation->share, size_of(preparation), trees,
                             preparation->route->endpoint, tb_buf_str(text), request, error);
}

static const tb_model_t *choose_model(tb_preparation_t *preparation, const tb_conf_t *conf,
                                      const tb_client_conf_t *client, const tb_api_request_t *sent,
                                      tb_api_error_t *error) {
    const bool is_in_url = preparation->route->protocol == TB_PROTOCOL_GEMINI;
    const tb_str_t asked = is_in_url ? tb_str(preparation->route->model) : sent->model;
    const tb_model_t *model = tb_conf_match_model(conf, client, asked, &error->cause);
    if (!model) {
        error->status = 404;
        error->code = "model_not_found";
        return NULL;
    }
    tb_relayed_request_t *relayed = &preparation->result.request;
    relayed->model = tb_pool_copy(preparation->pool, tb_str(model->name));
    relayed->request.asked_model = tb_pool_copy(preparation->pool, asked);
    relayed->request.passes_model = model->pass_model;
    return model;
}

/* Copies the ids, which may be in the tree. */
static bool find_missing(tb_preparation_t *preparation, const tb_api_request_t *sent,
                         tb_api_error_t *error) {
    tb_references_t *missing = &preparation->result.missing;
    if (!tb_references_find(preparation->pool, sent, missing, error))
        return false;
    for (size_t i = 0; i < missing->count; i++)
        missing->items[i].id = tb_pool_copy(preparation->pool, missing->items[i].id);
    return true;
}

/* ---- Headers ---- */

static bool has_header(tb_headers_t headers, tb_str_t name) {
    for (size_t i = 0; i < headers.count; i++)
        if (tb_str_eq(headers.items[i].name, name))
            return true;
    return false;
}

/* `rest` are the headers after `first`. A repeated header is one list. */
static tb_str_t join_values(tb_pool_t *pool, tb_header_t first, tb_str_t rest) {
    tb_buf_t list = {0};
    tb_buf_add(&list, first.value);
    for (tb_header_t header; tb_http_head_next(&rest, &header);)
        if (tb_str_eq(header.name, first.name))
            tb_buf_printf(&list, "%s%.*s", list.len ? "," : "", TB_FMT(header.value));
    const tb_str_t joined = tb_pool_copy(pool, tb_buf_str(&list));
    tb_buf_free(&list);
    return joined;
}

static tb_headers_t choose_headers(tb_preparation_t *preparation) {
    tb_pool_t *pool = preparation->pool;
    tb_headers_t taken = {.items = TB_NEW(pool, tb_header_t, PROTOCOL_HEADERS_MAX)};
    tb_str_t rest = tb_http_head_headers(preparation->head);
    for (tb_header_t header; tb_http_head_next(&rest, &header);) {
        if (!tb_protocol_takes_header(preparation->route->protocol, header.name))
            tb_guard_note_header(header.name, &preparation->changes);
        else if (taken.count < PROTOCOL_HEADERS_MAX && !has_header(taken, header.name))
            taken.items[taken.count++] =
                (tb_header_t){header.name, join_values(pool, header, rest)};
    }
    return taken;
}

/* ---- The whole request ---- */

/* `filled` is `sent` itself if that has no references. */
static void describe(tb_preparation_t *preparation, tb_pool_t *trees, const tb_api_request_t *sent,
                     const tb_api_request_t *filled) {
    const tb_http_route_t *route = preparation->route;
    tb_prepared_t *result = &preparation->result;
    tb_relay_request_t *relay = &result->request.request;
    result->request.fit = tb_fitting_run;
    result->request.fit_ctx = &preparation->fitting;
    relay->endpoint = route->endpoint;
    relay->has_query = route->has_query;
    relay->headers = choose_headers(preparation);
    relay->body = tb_buf_str(preparation->guarded.len  ? &preparation->guarded
                             : preparation->filled.len ? &preparation->filled
                                                       : &preparation->body);
    result->request.split = tb_request_split(preparation->pool, route->endpoint, sent->root,
                                             filled == sent ? NULL : filled->root, relay->headers);
    tb_json_close_array(&preparation->changes);
    if (!tb_str_is(tb_buf_str(&preparation->changes), "[]"))
        result->request.changes = tb_buf_str(&preparation->changes);
    tb_sent_messages_t messages = {0};
    tb_api_request_messages(trees, filled, &messages);
    result->key_count = tb_answer_keys_carried(preparation->pool, route->protocol, &messages,
                                               result->keys, &result->request.context);
}

/* A Job gets all of the body, however little of it is new to the log. A setting that is below the
 * default, and so has a larger part to be stored, leaves the cgroup room for those copies. */
static bool check_copies(const tb_conf_t *conf, size_t length, tb_api_error_t *error) {
    const uint32_t mib = conf->max_stored_mib;
    return mib == 0 || mib > conf->max_memory_mib / 8 || length <= mib * TB_MIB ||
           tb_http_fail(error, 413,
                        "the request is larger than the %u MiB that the memory limit allows; send "
                        "less, or raise that limit and max_memory_mib",
                        mib);
}

static bool prepare(tb_preparation_t *preparation, tb_pool_t *trees, const tb_conf_t *conf,
                    const tb_client_conf_t *client, const tb_references_t *found,
                    tb_api_error_t *error) {
    const tb_http_route_t *route = preparation->route;
    tb_api_request_t sent, filled;
    if (!read_json(preparation, trees, &preparation->body, &sent, error))
        return false;
    preparation->result = (tb_prepared_t){.is_stream = route->endpoint == TB_ENDPOINT_GEMINI_STREAM
                                                           ? route->has_query
                                                           : sent.wants_stream};
    const tb_model_t *model = choose_model(preparation, conf, client, &sent, error);
    if (!model || (!found && !find_missing(preparation, &sent, error)))
        return false;
    if (preparation->result.missing.count > 0)
        return true;
    tb_json_open_array(&preparation->changes, NULL);
    if (found &&
        !(tb_references_fill(&sent, found, &preparation->filled, &preparation->changes, error) &&
          read_json(preparation, trees, &preparation->filled, &filled, error)))
        return false;
    const tb_api_request_t *whole = found ? &filled : &sent;
    if (!tb_guard_request(whole, model, client, &preparation->guarded, &preparation->changes,
                          error))
        return false;
    describe(preparation, trees, &sent, whole);
    tb_relayed_request_t *relayed = &preparation->result.request;
    const bool is_quoted = model->prices.count > 0 || (client && tb_client_has_budget(client));
    if (is_quoted && preparation->guarded.len == 0)
        relayed->request.demand =
            tb_body_demand_read(preparation->pool, &relayed->request, whole->root, model);
    const size_t strings = relayed->request.body.len; /* At most. */
    relayed->tree_size = tb_pool_size(trees) > strings ? tb_pool_size(trees) - strings : 0;
    return check_copies(conf, relayed->request.body.len, error);
}

const tb_prepared_t *tb_preparation_run(tb_preparation_t *preparation, const tb_conf_t *conf,
                                        const tb_client_conf_t *client,
                                        const tb_references_t *found, tb_api_error_t *error) {
    tb_pool_t *trees = tb_pool_new();
    const bool ok = prepare(preparation, trees, conf, client, found, error);
    tb_pool_free(trees);
    return ok && tb_http_room_take(&preparation->share, size_of(preparation), error)
               ? &preparation->result
               : NULL;
}

bool tb_preparation_check_room(const tb_preparation_t *preparation, tb_api_error_t *error) {
    const size_t to_log = tb_relayed_bytes_to_log(&preparation->result.request);
    return tb_http_room_check(&preparation->share, size_of(preparation) + to_log, error);
}
