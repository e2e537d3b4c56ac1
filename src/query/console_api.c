#include "query/console_api.h"

#include "history/image.h"
#include "query/console_access.h"
#include "query/console_master.h"
#include "query/console_reply.h"
#include "query/query.h"

#define ANSWER_LIMIT (60 * TB_SECOND)
#define QUERY_PREFIX "/api/query/"

/* ---- Sessions ---- */

static void sign_in(tb_httpd_request_t *request, const tb_json_t *body) {
    tb_id_t session;
    if (!tb_console_sign_in(request, tb_str_trim(tb_json_get_string(body, "token")), &session))
        return;
    tb_buf_t json = {0};
    TB_JSON_DOCUMENT (&json) {
        tb_json_add_cstring(&json, "session", session.hex);
        tb_json_add_int(&json, "expires_in_seconds", TB_CONSOLE_SESSION_LIFE / TB_SECOND);
    }
    tb_console_send_json(request, tb_buf_str(&json));
    tb_buf_wipe(&json);
}

static void sign_out(tb_httpd_request_t *request, const tb_json_t *body) {
    (void)body;
    tb_console_sign_out(request);
    tb_console_send_json(request, TB_STR("{}"));
}

/* ---- The running instance ---- */

static void get_status(tb_httpd_request_t *request, const tb_json_t *body) {
    (void)body;
    tb_console_ask_status(request);
}

static void change_pause(tb_httpd_request_t *request, const tb_json_t *body,
                         tb_client_action_t action) {
    const tb_str_t name = tb_json_get_string(body, "client");
    if (!tb_client_name_valid(name)) {
        tb_console_fail(request, 400, "\"client\" must be a client's name, of a-z, 0-9 and \"-\"");
        return;
    }
    tb_client_command_t command = {.action = (uint8_t)action};
    tb_str_copy(command.client, sizeof command.client, name);
    tb_console_ask_pause(request, &command);
}

static void pause_client(tb_httpd_request_t *request, const tb_json_t *body) {
    change_pause(request, body, TB_CLIENT_PAUSE);
}

static void resume_client(tb_httpd_request_t *request, const tb_json_t *body) {
    change_pause(request, body, TB_CLIENT_RESUME);
}

/* ---- The table of requests ---- */

static int http_status(tb_query_status_t status) {
    switch (status) {
    case TB_QUERY_INVALID:
        return 400;
    case TB_QUERY_NOT_FOUND:
        return 404;
    case TB_QUERY_UNAVAILABLE:
        return 503;
    default:
        return 500;
    }
}

static void on_answer(void *request, tb_query_status_t status, tb_str_t text) {
    if (status == TB_QUERY_OK)
        tb_console_send_json(request, text);
    else
        tb_console_fail(request, http_status(status), "%.*s", TB_FMT(text));
}

/* The type comes from the bytes, never from what the agent has declared. */
static void on_image(void *request, tb_query_status_t status, tb_str_t text) {
    if (status != TB_QUERY_OK) {
        on_answer(request, status, text);
        return;
    }
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *answer = tb_json_read(pool, text, &(tb_err_t){0});
    tb_str_t bytes;
    tb_image_t image;
    if (tb_json_get_bool(answer, "loading"))
        tb_console_fail(request, 503, "the conversation is still being read; try again");
    else if (tb_base64_decode(pool, tb_json_get_string(answer, "data"), &bytes) &&
             tb_image_inspect(bytes, &image))
        tb_console_send_data(request, image.media_type, bytes);
    else
        tb_console_fail(request, 415,
                        "this is no PNG, JPEG, GIF or WebP image, so it is not shown");
    tb_pool_free(pool);
}

static void start_query(tb_httpd_request_t *request, tb_str_t name, const tb_json_t *body,
                        tb_query_reply_t *reply) {
    if (!tb_query_find_request(name, TB_ASKER_CONSOLE)) {
        tb_console_fail(request, 404, "the console has no such request; see tightbeam-console(7)");
        return;
    }
    if (tb_json_get(body, "request")) {
        tb_console_fail(request, 400, "the path names the request; remove the member \"request\"");
        return;
    }
    tb_buf_t json = {0};
    TB_JSON_DOCUMENT (&json) {
        tb_json_add_string(&json, "request", name);
        TB_JSON_EACH_MEMBER (member, body)
            tb_json_add_member(&json, member);
    }
    tb_query_start(TB_ASKER_CONSOLE, tb_buf_str(&json), reply, request);
    tb_buf_free(&json);
}

static void run_query(tb_httpd_request_t *request, const tb_json_t *body) {
    start_query(request, tb_str_skip(tb_httpd_path(request), strlen(QUERY_PREFIX)), body,
                on_answer);
}

static void get_image(tb_httpd_request_t *request, const tb_json_t *body) {
    start_query(request, TB_STR("content"), body, on_image);
}

/* ---- Routing ---- */

typedef struct {
    const char *method;
    const char *path; /* One that ends in "/" stands for all paths below it. */
    void (*serve)(tb_httpd_request_t *request, const tb_json_t *body); /* Only a POST has a body. */
} route_t;

static const route_t routes[] = {
    {"POST", "/api/session", sign_in},      {"DELETE", "/api/session", sign_out},
    {"GET", "/api/status", get_status},     {"POST", "/api/pause", pause_client},
    {"POST", "/api/resume", resume_client}, {"POST", "/api/image", get_image},
    {"POST", QUERY_PREFIX, run_query},
};

static bool has_path(const route_t *route, tb_str_t path) {
    return route->serve == run_query ? tb_str_starts(path, route->path)
                                     : tb_str_is(path, route->path);
}

static const route_t *find_route(const tb_httpd_request_t *request) {
    for (const route_t *route = routes; route < routes + TB_COUNT(routes); route++)
        if (has_path(route, tb_httpd_path(request)) &&
            strcmp(route->method, tb_httpd_method(request)) == 0)
            return route;
    return NULL;
}

static void refuse_route(tb_httpd_request_t *request) {
    tb_buf_t methods = {0};
    for (const route_t *route = routes; route < routes + TB_COUNT(routes); route++)
        if (has_path(route, tb_httpd_path(request)))
            tb_buf_printf(&methods, "%s%s", methods.len > 0 ? ", " : "", route->method);
    if (methods.len > 0) {
        tb_httpd_add_header(request, "Allow", methods.data);
        tb_console_fail(request, 405, "this route takes only %s", methods.data);
    } else {
        tb_console_fail(request, 404, "there is no such route; see tightbeam-console(7)");
    }
    tb_buf_free(&methods);
}

/* A form on another site cannot send this type. */
static bool is_marked_as_json(const tb_httpd_request_t *request) {
    tb_str_t header = tb_httpd_header(request, "Content-Type"), type = header;
    tb_str_take_until(&header, ';', &type);
    return tb_str_eq_any_case(tb_str_trim(type), TB_STR("application/json"));
}

static void serve_post(tb_httpd_request_t *request, const route_t *route) {
    if (!is_marked_as_json(request)) {
        tb_console_fail(request, 415, "send a JSON object, with Content-Type: application/json");
        return;
    }
    tb_pool_t *pool = tb_pool_new();
    tb_err_t err = {"not an object"};
    const tb_json_t *body = tb_json_read(pool, tb_pool_copy(pool, tb_httpd_body(request)), &err);
    if (tb_json_is(body, TB_JSON_OBJECT))
        route->serve(request, body);
    else
        tb_console_fail(request, 400, "the body is %s; send one JSON object", err.text);
    tb_pool_free(pool);
}

void tb_console_serve_api(tb_httpd_request_t *request) {
    const route_t *route = find_route(request);
    if (!route || route->serve != sign_in) {
        if (!tb_console_admit(request))
            return;
        tb_httpd_keep(request, ANSWER_LIMIT);
    }
    if (!route)
        refuse_route(request);
    else if (strcmp(route->method, "POST") == 0)
        serve_post(request, route);
    else
        route->serve(request, NULL);
}
