#include "http/request.h"

#include "conf/launcher_traits.h"
#include "http/access.h"
#include "http/error.h"
#include "http/naming.h"
#include "http/prepare.h"
#include "http/resolver.h"
#include "http/response.h"
#include "protocol/reply.h"
#include "store/lookup.h"

#include <inttypes.h>
#include <stdlib.h>

typedef struct {
    tb_link_t link; /* In `uploads`. */
    tb_http_conn_t *conn;
    const tb_http_head_t *head;
    tb_http_route_t route;
    bool is_routed;
    tb_api_error_t error;
    char client[TB_CLIENT_NAME_SIZE];
    char conversation[TB_CONVERSATION_SIZE]; /* Its id. Empty until it is known. */
    tb_http_response_t *response;
    tb_preparation_t *preparation;
    tb_resolver_t *resolver;
    tb_lookup_t *lookup;
    tb_relayed_request_t relayed;
    tb_span_origin_t *span_origin; /* NULL unless turns are traced. */
} request_t;

static tb_engine_t *engine;
static tb_list_t uploads = {{&uploads.ends, &uploads.ends}}; /* Accepted, and not turns yet. */

static void stop_searching(request_t *request) {
    tb_resolver_free(request->resolver);
    request->resolver = NULL;
    tb_lookup_cancel(request->lookup);
    request->lookup = NULL;
}

static void report_refusal(const request_t *request, const tb_api_error_t *error) {
    /* The cause of a 400 may quote any part of the request. */
    tb_err_t cause;
    tb_err_set(&cause, "HTTP status %d: %s", error->status,
               error->status == 400 ? "the response tells the agent what to correct"
                                    : error->cause.text);
    if (request->route.endpoint != TB_ENDPOINT_UNKNOWN)
        tb_turns_report_refusal(
            tb_engine_turns(engine),
            &(tb_refusal_t){tb_str(request->conversation), .status = tb_http_error_status(error),
                            .cause = cause.text, .client = tb_str(request->client)});
    else if (tb_http_error_status(error) == TB_STATUS_DENIED)
        tb_host_warn(tb_engine_host(engine), "refused lists of models",
                     "refused to list the models: %s", cause.text);
}

static void refuse(void *arg, const tb_api_error_t *error) {
    request_t *request = arg;
    tb_list_remove(&request->link);
    report_refusal(request, error);
    tb_http_response_error(request->response, error);
    stop_searching(request);
}

/* ---- The head ---- */

static void *begin(tb_http_conn_t *conn, const tb_http_head_t *head) {
    request_t *request = tb_alloc(sizeof *request);
    request->conn = conn;
    request->head = head;
    request->is_routed = tb_http_route(head, &request->route, &request->error);
    request->response =
        tb_http_response_new(conn, head, request->route.protocol, request->conversation);
    return request;
}

static bool check_not_paused(tb_str_t client, tb_api_error_t *error) {
    const char *obstacle = tb_pauses_obstacle(tb_engine_pauses(engine), client);
    if (obstacle)
        *error = tb_http_error_of_refusal(TB_STATUS_PAUSED, obstacle);
    return !obstacle;
}

static bool check_serving(tb_str_t client, tb_api_error_t *error) {
    const uint32_t max_connections = tb_engine_conf(engine)->http.max_connections;
    if (tb_engine_is_draining(engine))
        return tb_http_fail(error, 503, TB_HTTP_STOPPING_TEXT);
    if (tb_engine_is_starting(engine))
        return tb_http_fail(error, 503, TB_STARTING_TEXT);
    if (tb_http_conns_busy() >= max_connections)
        return tb_http_fail(error, 503,
                            "Tightbeam is at its limit of %" PRIu32
                            " HTTP connections; try again, or raise http.max_connections",
                            max_connections);
    if (!tb_http_conns_allow_busy(client, max_connections))
        return tb_http_fail(error, 503,
                            "this client has its share of the limit of %" PRIu32
                            " HTTP connections; try again, or raise http.max_connections",
                            max_connections);
    return true;
}

static void list_models(const request_t *request, const tb_client_conf_t *client) {
    tb_buf_t body = {0};
    tb_reply_models(&body, tb_engine_conf(engine), client);
    tb_http_response_json(request->response, tb_buf_str(&body));
    tb_buf_free(&body);
}

static void on_head(void *arg) {
    request_t *request = arg;
    tb_api_error_t *error = &request->error;
    const tb_client_conf_t *client =
        request->is_routed ? tb_http_access_check(tb_engine_access(engine), tb_engine_conf(engine),
                                                  request->head, error)
                           : NULL;
    if (client) {
        memcpy(request->client, client->name, sizeof request->client);
        tb_http_conn_set_client(request->conn, tb_str(client->name));
    }
    if (!client || !check_not_paused(tb_str(client->name), error) ||
        !check_serving(tb_str(client->name), error)) {
        refuse(request, error);
        return;
    }
    if (request->route.lists_models) {
        list_models(request, client);
        return;
    }
    if (tb_conversation_of_head(request->head, tb_str(request->client), request->conversation,
                                error))
        request->preparation =
            tb_preparation_new(request->head, &request->route, tb_str(request->client), error);
    if (!request->preparation) {
        refuse(request, error);
        return;
    }
    tb_list_append(&uploads, &request->link);
    tb_http_conn_accept(request->conn);
}

static bool check_still_allowed(const request_t *request, tb_api_error_t *error) {
    const tb_client_conf_t *client = tb_http_access_check(
        tb_engine_access(engine), tb_engine_conf(engine), request->head, error);
    if (client && strcmp(client->name, request->client) != 0)
        return tb_http_fail(error, 503, "the token has just gone to another client; try again");
    return client && check_not_paused(tb_str(request->client), error);
}

void tb_http_requests_review_uploads(void) {
    TB_LIST_EACH (link, &uploads) {
        request_t *request = TB_OWNER(link, request_t, link);
        if (!check_still_allowed(request, &request->error))
            refuse(request, &request->error);
    }
}

/* ---- From the body to the turn ---- */

static void on_body(void *arg, tb_str_t piece) {
    request_t *request = arg;
    if (!tb_preparation_add(request->preparation, piece, &request->error))
        refuse(request, &request->error);
}

static tb_span_origin_t *new_span_origin(const request_t *request) {
    tb_span_origin_t *origin = tb_alloc(sizeof *origin);
    origin->front_end = "http";
    if (request->route.endpoint == TB_ENDPOINT_EMBEDDINGS)
        origin->operation = "embeddings";
    else if (tb_endpoints[request->route.endpoint].counts_tokens)
        origin->operation = "count_tokens";
    tb_str_t headers = tb_http_head_headers(request->head);
    for (tb_header_t header; tb_http_head_next(&headers, &header);)
        tb_trace_context_read(&origin->caller, header.name, header.value);
    return origin;
}

static void open_turn(request_t *request) {
    if (!tb_preparation_check_room(request->preparation, &request->error)) {
        refuse(request, &request->error);
        return;
    }
    if (!request->conversation[0])
        tb_conversation_new_id(tb_str(request->client), request->conversation);
    tb_list_remove(&request->link);
    request->relayed.conversation_name = request->conversation;
    tb_agent_t *agent = tb_http_response_agent(request->response);
    if (tb_engine_conf(engine)->tracing.otlp_url[0])
        agent->origin = request->span_origin = new_span_origin(request);
    tb_turn_open_relayed(tb_engine_turns(engine), &request->relayed, agent);
}

static void adopt_conversation(request_t *request, const char *id) {
    if (!request->conversation[0])
        tb_str_copy(request->conversation, sizeof request->conversation, tb_str(id));
}

static void on_looked_up(void *arg, const char *conversation) {
    request_t *request = arg;
    request->lookup = NULL;
    if (!conversation) {
        request->error = tb_http_error_of_lookup();
        refuse(request, &request->error);
        return;
    }
    adopt_conversation(request, conversation);
    open_turn(request);
}

static tb_resolved_t on_resolved;

static void prepare(request_t *request, const tb_references_t *found) {
    const tb_conf_t *conf = tb_engine_conf(engine);
    const tb_prepared_t *prepared =
        tb_preparation_run(request->preparation, conf,
                           tb_conf_client(conf, tb_str(request->client)), found, &request->error);
    if (!prepared) {
        refuse(request, &request->error);
        return;
    }
    stop_searching(request);
    if (prepared->is_stream)
        tb_http_response_expect_stream(request->response, conf);
    request->relayed = prepared->request;
    if (prepared->missing.count > 0)
        request->resolver =
            tb_resolver_start(tb_engine_turns(engine), &prepared->missing, tb_str(request->client),
                              request->conversation, on_resolved, request);
    else if (!request->conversation[0] && prepared->key_count > 0)
        request->lookup = tb_lookup_start(tb_str(request->client), prepared->keys,
                                          prepared->key_count, on_looked_up, request);
    else
        open_turn(request);
}

static void on_resolved(void *arg, const tb_api_error_t *error) {
    request_t *request = arg;
    if (error) {
        refuse(request, error);
        return;
    }
    adopt_conversation(request, tb_resolver_conversation(request->resolver));
    prepare(request, tb_resolver_references(request->resolver));
}

static void on_whole(void *request) {
    prepare(request, NULL);
}

static void on_drained(void *request) {
    tb_http_response_drained(((request_t *)request)->response);
}

static void end(void *arg) {
    request_t *request = arg;
    tb_list_remove(&request->link);
    stop_searching(request);
    tb_http_response_free(request->response); /* First, since its turn borrows the rest. */
    tb_preparation_free(request->preparation);
    free(request->span_origin);
    free(request);
}

const tb_http_conn_handlers_t *tb_http_requests_for(tb_engine_t *served_engine) {
    static const tb_http_conn_handlers_t handlers = {
        .begin = begin,
        .head = on_head,
        .body = on_body,
        .whole = on_whole,
        .fail = refuse,
        .drained = on_drained,
        .end = end,
    };
    engine = served_engine;
    return &handlers;
}
