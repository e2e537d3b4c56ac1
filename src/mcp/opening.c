#include "mcp/opening.h"

#include "mcp/protocol.h"
#include "mcp/request.h"
#include "mcp/stream.h"

#include <stdlib.h>

/* How long a first try at HTTP+SSE may take, so that the other ways have time too. */
#define ENDPOINT_LIMIT (3 * TB_SECOND)
#define VERSION_MAX 32

static const char *const handshake_versions[] = {"2025-11-25", "2025-06-18", "2025-03-26",
                                                 "2024-11-05"};

typedef struct {
    tb_mcp_session_t *session;
    tb_mcp_request_t *request;
    tb_timer_t *deadline, *stream_timer;
    const char *offer; /* The version for `initialize`. */
    bool has_posted;
    tb_err_t refusal; /* Of `initialize`: it says more than those of the fallbacks. */
} opening_t;

static void end(opening_t *opening) {
    tb_mcp_request_cancel(opening->request);
    tb_timer_free(opening->deadline);
    tb_timer_free(opening->stream_timer);
    tb_mcp_session_release(opening->session);
    free(opening);
}

static void fail(opening_t *opening, const char *cause) {
    tb_mcp_stream_close(opening->session);
    tb_mcp_requests_abandon(opening->session, cause);
    end(opening);
}

static void succeed(opening_t *opening) {
    tb_mcp_session_t *session = opening->session;
    if (session->state == TB_MCP_OPENING)
        session->state = TB_MCP_OPEN;
    tb_mcp_stream_listen(session);
    tb_mcp_requests_advance(session);
    end(opening);
}

static void on_deadline(void *opening) {
    fail(opening, TB_MCP_TOO_SLOW);
}

static void ask(opening_t *opening, const char *method, tb_str_t params, tb_mcp_done_t *done) {
    opening->request =
        tb_mcp_request(opening->session, &(tb_mcp_ask_t){method, params, .is_opening = true,
                                                         .done = done, .ctx = opening});
}

static void speak(opening_t *opening, tb_mcp_dialect_t dialect) {
    opening->session->dialect = dialect;
    opening->session->version = dialect == TB_MCP_STATELESS ? TB_MCP_STATELESS_VERSION : NULL;
    opening->session->id = NULL;
}

/* Ends the opening if the reply says that no other way would do better. */
static bool is_fatal(opening_t *opening, const tb_mcp_reply_t *reply) {
    opening->request = NULL;
    const int status = reply->status;
    if (reply->outcome != TB_MCP_DENIED && reply->outcome != TB_MCP_UNSENT && status / 100 != 3 &&
        status != 429 && status < 502)
        return false;
    opening->session->is_denied = reply->outcome == TB_MCP_DENIED;
    fail(opening, reply->cause);
    return true;
}

static void take_capabilities(tb_mcp_session_t *session, const tb_json_t *result) {
    const tb_json_t *tools = tb_json_get(tb_json_get(result, "capabilities"), "tools");
    session->announces_changes = tb_json_get_bool(tools, "listChanged");
}

/* Those that a result of server/discover, or a refusal of a version, names. */
static bool supports(const tb_mcp_reply_t *reply, const char *version) {
    const tb_json_t *versions = reply->code == TB_MCP_WRONG_VERSION
                                    ? tb_json_get(tb_json_get(reply->json, "data"), "supported")
                                    : tb_json_get(reply->json, "supportedVersions");
    TB_JSON_EACH_ITEM (item, versions)
        if (tb_str_is(tb_json_string(item), version))
            return true;
    return false;
}

/* ---- The steps, last first ---- */

static void look_at_stream(void *ctx) {
    const opening_t *opening = ctx;
    tb_timer_set(opening->stream_timer, 0);
}

static void seek_endpoint(opening_t *opening) {
    speak(opening, TB_MCP_HANDSHAKE);
    tb_mcp_stream_seek_endpoint(opening->session, look_at_stream, opening);
}

static void on_bare_list(void *ctx, const tb_mcp_reply_t *reply) {
    opening_t *opening = ctx;
    if (is_fatal(opening, reply))
        return;
    if (reply->outcome == TB_MCP_ANSWERED)
        succeed(opening);
    else if (!opening->session->endpoint &&
             (reply->status == 400 || reply->status == 404 || reply->status == 405))
        seek_endpoint(opening);
    else
        fail(opening, reply->cause);
}

/* A server that minds this notification will refuse the next request too. */
static void on_told(void *opening, const tb_mcp_reply_t *reply) {
    if (!is_fatal(opening, reply))
        succeed(opening);
}

static void on_initialized(void *ctx, const tb_mcp_reply_t *reply) {
    opening_t *opening = ctx;
    tb_mcp_session_t *session = opening->session;
    if (is_fatal(opening, reply))
        return;
    const tb_str_t version = tb_json_get_string(reply->json, "protocolVersion");
    if (reply->outcome == TB_MCP_ANSWERED && version.len > 0) {
        if (version.len > VERSION_MAX || !tb_str_is_visible(version)) {
            fail(opening, "its protocolVersion is not a version");
            return;
        }
        session->version = tb_pool_copy(session->pool, version).ptr;
        take_capabilities(session, reply->json);
        ask(opening, "notifications/initialized", TB_STR(""), on_told);
    } else if (supports(reply, TB_MCP_STATELESS_VERSION)) {
        speak(opening, TB_MCP_STATELESS);
        succeed(opening);
    } else if (reply->code == TB_MCP_WRONG_VERSION) {
        fail(opening, "it speaks no version of the protocol that Tightbeam knows");
    } else {
        tb_err_set(&opening->refusal, "initialize failed (%s); check its url",
                   reply->cause ? reply->cause : "no protocolVersion");
        speak(opening, TB_MCP_BARE);
        ask(opening, "tools/list", TB_STR(""), on_bare_list);
    }
}

static void initialize(opening_t *opening) {
    speak(opening, TB_MCP_HANDSHAKE);
    tb_buf_t params = {0};
    tb_json_add_cstring(&params, "protocolVersion", opening->offer);
    tb_json_add_raw(&params, "capabilities", TB_STR("{}"));
    tb_mcp_client_info_put(&params, "clientInfo");
    ask(opening, "initialize", tb_buf_str(&params), on_initialized);
    tb_buf_free(&params);
}

static void on_discovered(void *ctx, const tb_mcp_reply_t *reply) {
    opening_t *opening = ctx;
    if (is_fatal(opening, reply))
        return;
    if (supports(reply, TB_MCP_STATELESS_VERSION) || reply->code == TB_MCP_HEADER_MISMATCH ||
        reply->code == TB_MCP_NEEDS_CAPABILITY) {
        take_capabilities(opening->session, reply->json);
        succeed(opening);
        return;
    }
    for (size_t i = TB_COUNT(handshake_versions); i-- > 0;)
        if (supports(reply, handshake_versions[i]))
            opening->offer = handshake_versions[i];
    initialize(opening);
}

static void discover(opening_t *opening) {
    opening->has_posted = true;
    speak(opening, TB_MCP_STATELESS);
    ask(opening, "server/discover", TB_STR(""), on_discovered);
}

static void on_stream_timer(void *ctx) {
    opening_t *opening = ctx;
    if (opening->session->state == TB_MCP_GONE) {
        fail(opening, "its stream ended");
    } else if (opening->session->endpoint) {
        initialize(opening);
    } else if (opening->has_posted) {
        fail(opening, opening->refusal.text);
    } else {
        tb_mcp_stream_close(opening->session);
        discover(opening);
    }
}

tb_mcp_session_t *tb_mcp_open(tb_mcp_settings_t *settings) {
    opening_t *opening = tb_alloc(sizeof *opening);
    *opening = (opening_t){.session = tb_mcp_session_new(settings),
                           .deadline = tb_timer_new(on_deadline, opening),
                           .stream_timer = tb_timer_new(on_stream_timer, opening),
                           .offer = handshake_versions[0]};
    tb_timer_set(opening->deadline, TB_MCP_LIST_LIMIT);
    tb_str_t path = settings->parts.path;
    if (tb_str_take_end(&path, "/sse")) {
        tb_timer_set(opening->stream_timer, ENDPOINT_LIMIT);
        seek_endpoint(opening);
    } else {
        discover(opening);
    }
    return tb_mcp_session_hold(opening->session);
}
