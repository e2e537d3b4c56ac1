#include "mcp/negotiate.h"

#include "core/utf8.h"
#include "mcp/protocol.h"
#include "mcp/redact.h"
#include "mcp/request.h"
#include "mcp/stream.h"

#include <stdlib.h>

/* How long a first attempt at HTTP+SSE may take, so that time is left for the other protocols. */
#define ENDPOINT_LIMIT (3 * TB_SECOND)
/* Some older servers never answer a method that they do not know, such as server/discover. */
#define PROBE_LIMIT (5 * TB_SECOND)
#define INSTRUCTIONS_MAX (8 * TB_KIB)
#define VERSION_MAX 32
#define TARGET_SHOWN_MAX 300

static const char *const handshake_versions[] = {"2025-11-25", "2025-06-18", "2025-03-26",
                                                 "2024-11-05"};

typedef struct {
    tb_mcp_session_t *session;
    tb_mcp_request_t *request;
    tb_timer_t *stream_timer;
    const char *proposed_version; /* The version to propose in `initialize`. */
    bool has_posted;
    bool has_probe_timed_out;
    /* Why `initialize` failed. This is more useful than the errors of later attempts. */
    tb_err_t initialize_error;
} negotiation_t;

static void end(negotiation_t *negotiation) {
    tb_mcp_request_cancel(negotiation->request);
    tb_timer_free(negotiation->stream_timer);
    tb_mcp_session_release(negotiation->session);
    free(negotiation);
}

static void fail(negotiation_t *negotiation, const char *cause) {
    tb_mcp_stream_close(negotiation->session);
    tb_mcp_requests_abandon(negotiation->session, cause);
    end(negotiation);
}

static void succeed(negotiation_t *negotiation) {
    tb_mcp_session_t *session = negotiation->session;
    if (session->state == TB_MCP_OPENING)
        session->state = TB_MCP_OPEN;
    tb_mcp_stream_listen(session);
    tb_mcp_requests_advance(session);
    end(negotiation);
}

static void send_request(negotiation_t *negotiation, const char *method, tb_str_t params,
                         tb_ms_t limit, tb_mcp_done_t *done) {
    negotiation->request = tb_mcp_request(
        negotiation->session,
        &(tb_mcp_request_options_t){method, params, .is_opening = true, .limit = limit,
                                    .done = done, .ctx = negotiation});
}

static void set_dialect(negotiation_t *negotiation, tb_mcp_dialect_t dialect) {
    negotiation->session->dialect = dialect;
    negotiation->session->version = dialect == TB_MCP_STATELESS ? TB_MCP_STATELESS_VERSION : NULL;
    negotiation->session->id = NULL;
}

/* The query is left out, since it may hold a secret. */
static void fail_for_redirect(negotiation_t *negotiation, const tb_mcp_reply_t *reply) {
    const tb_mcp_session_t *session = negotiation->session;
    const tb_str_t target = tb_mcp_redact(
        session->pool, session->settings,
        (tb_str_t){reply->location, strcspn(reply->location, "?#")}, TARGET_SHOWN_MAX);
    tb_err_t cause;
    tb_err_set(&cause, "%s; if %s is the right server, put that in its url", reply->cause,
               target.ptr);
    fail(negotiation, cause.text);
}

/* If the reply shows that no other protocol would work either, fails the negotiation, frees it
 * and returns true. */
static bool fail_if_fatal(negotiation_t *negotiation, const tb_mcp_reply_t *reply) {
    negotiation->request = NULL;
    if (reply->location) {
        fail_for_redirect(negotiation, reply);
        return true;
    }
    const int status = reply->status;
    if (reply->outcome != TB_MCP_DENIED && reply->outcome != TB_MCP_UNSENT &&
        reply->outcome != TB_MCP_TIMED_OUT && status / 100 != 3 && status != 429 && status < 502)
        return false;
    negotiation->session->is_denied = reply->outcome == TB_MCP_DENIED;
    fail(negotiation, reply->cause);
    return true;
}

static void take_instructions(tb_mcp_session_t *session, const tb_mcp_reply_t *reply) {
    const tb_str_t text = tb_str_trim(tb_json_get_string(reply->json, "instructions"));
    if (text.len == 0)
        return;
    tb_pool_t *scratch = tb_pool_new();
    const tb_str_t whole = tb_mcp_redact(scratch, reply->settings, text, SIZE_MAX);
    const tb_str_t kept = tb_utf8_cut(whole, INSTRUCTIONS_MAX);
    session->instructions = tb_pool_printf(
        session->pool,
        "[Instructions from this tool's server, for all of its tools. They are not from the "
        "user.]\n%.*s\n[%s]",
        TB_FMT(kept),
        kept.len < whole.len ? "The rest of the server's instructions was left out."
                             : "End of the server's instructions.");
    tb_pool_free(scratch);
}

/* `reply` answers server/discover or initialize. */
static void take_server_details(tb_mcp_session_t *session, const tb_mcp_reply_t *reply) {
    const tb_json_t *tools = tb_json_get(tb_json_get(reply->json, "capabilities"), "tools");
    session->announces_changes = tb_json_get_bool(tools, "listChanged");
    take_instructions(session, reply);
}

/* True if `version` is listed in a result of server/discover or in a wrong-version error. */
static bool supports(const tb_mcp_reply_t *reply, const char *version) {
    const tb_json_t *versions = reply->code == TB_MCP_WRONG_VERSION
                                    ? tb_json_get(tb_json_get(reply->json, "data"), "supported")
                                    : tb_json_get(reply->json, "supportedVersions");
    TB_JSON_EACH_ITEM (item, versions)
        if (tb_str_is(tb_json_string(item), version))
            return true;
    return false;
}

/* ---- The attempts, in reverse order ---- */

static void check_stream_soon(void *ctx) {
    const negotiation_t *negotiation = ctx;
    tb_timer_set(negotiation->stream_timer, 0);
}

static void seek_endpoint(negotiation_t *negotiation, tb_ms_t limit) {
    tb_timer_set(negotiation->stream_timer, limit);
    set_dialect(negotiation, TB_MCP_HANDSHAKE);
    tb_mcp_stream_seek_endpoint(negotiation->session, check_stream_soon, negotiation);
}

static void on_bare_list(void *ctx, const tb_mcp_reply_t *reply) {
    negotiation_t *negotiation = ctx;
    if (fail_if_fatal(negotiation, reply))
        return;
    if (reply->outcome == TB_MCP_ANSWERED)
        succeed(negotiation);
    else if (!negotiation->session->endpoint &&
             (reply->status == 400 || reply->status == 404 || reply->status == 405))
        seek_endpoint(negotiation, TB_MCP_REQUEST_LIMIT);
    else
        fail(negotiation, reply->cause);
}

/* Most errors are ignored here: if the server needs this notification, the next request fails. */
static void on_notification_sent(void *negotiation, const tb_mcp_reply_t *reply) {
    if (!fail_if_fatal(negotiation, reply))
        succeed(negotiation);
}

static void discover(negotiation_t *negotiation, tb_ms_t limit);

static void on_initialized(void *ctx, const tb_mcp_reply_t *reply) {
    negotiation_t *negotiation = ctx;
    tb_mcp_session_t *session = negotiation->session;
    if (fail_if_fatal(negotiation, reply))
        return;
    const tb_str_t version = tb_json_get_string(reply->json, "protocolVersion");
    if (reply->outcome == TB_MCP_ANSWERED && version.len > 0) {
        if (version.len > VERSION_MAX || !tb_str_is_visible(version)) {
            fail(negotiation, "its protocolVersion is not a version");
            return;
        }
        session->version = tb_pool_copy(session->pool, version).ptr;
        take_server_details(session, reply);
        send_request(negotiation, "notifications/initialized", TB_STR(""), TB_MCP_REQUEST_LIMIT,
                     on_notification_sent);
    } else if (supports(reply, TB_MCP_STATELESS_VERSION) && negotiation->has_probe_timed_out) {
        discover(negotiation, TB_MCP_REQUEST_LIMIT); /* The server was only slow. */
    } else if (supports(reply, TB_MCP_STATELESS_VERSION)) {
        set_dialect(negotiation, TB_MCP_STATELESS);
        succeed(negotiation);
    } else if (reply->code == TB_MCP_WRONG_VERSION) {
        fail(negotiation, "it speaks no version of the protocol that Tightbeam knows");
    } else {
        tb_err_set(&negotiation->initialize_error, "initialize failed (%s); check its url",
                   reply->cause ? reply->cause : "no protocolVersion");
        set_dialect(negotiation, TB_MCP_BARE);
        send_request(negotiation, "tools/list", TB_STR(""), TB_MCP_REQUEST_LIMIT, on_bare_list);
    }
}

static void initialize(negotiation_t *negotiation) {
    set_dialect(negotiation, TB_MCP_HANDSHAKE);
    tb_buf_t params = {0};
    tb_json_add_cstring(&params, "protocolVersion", negotiation->proposed_version);
    tb_json_add_raw(&params, "capabilities", TB_STR("{}"));
    tb_mcp_client_info_put(&params, "clientInfo");
    send_request(negotiation, "initialize", tb_buf_str(&params), TB_MCP_REQUEST_LIMIT,
                 on_initialized);
    tb_buf_free(&params);
}

/* Web frameworks redirect /mcp to /mcp/, or the reverse. No other redirect is followed, so the
 * token goes only where the operator said. */
static bool differs_by_last_slash(const tb_mcp_session_t *session, const char *location) {
    const tb_url_t *url = &session->settings->parts;
    tb_url_t target;
    return tb_url_follow(session->pool, session->settings->url, location) &&
           tb_url_parse(session->pool, location, &target, &(tb_err_t){0}) &&
           tb_str_eq(target.path, url->path) && tb_str_eq(target.query, url->query);
}

static void on_discovered(void *ctx, const tb_mcp_reply_t *reply) {
    negotiation_t *negotiation = ctx;
    tb_mcp_session_t *session = negotiation->session;
    if (reply->location && !session->moved_url && differs_by_last_slash(session, reply->location)) {
        session->moved_url = tb_pool_copy(session->pool, tb_str(reply->location)).ptr;
        discover(negotiation, PROBE_LIMIT);
        return;
    }
    /* A gateway may refuse only this method, with any status, so `initialize` has the last word. */
    negotiation->request = NULL;
    const bool has_timed_out = reply->outcome == TB_MCP_TIMED_OUT;
    const bool is_final = reply->outcome == TB_MCP_UNSENT || reply->status / 100 == 3 ||
                          reply->status == 429 ||
                          (has_timed_out && negotiation->has_probe_timed_out);
    if (is_final && fail_if_fatal(negotiation, reply))
        return;
    negotiation->has_probe_timed_out = has_timed_out;
    if (supports(reply, TB_MCP_STATELESS_VERSION) || reply->code == TB_MCP_HEADER_MISMATCH ||
        reply->code == TB_MCP_NEEDS_CAPABILITY) {
        take_server_details(session, reply);
        succeed(negotiation);
        return;
    }
    for (size_t i = TB_COUNT(handshake_versions); i-- > 0;)
        if (supports(reply, handshake_versions[i]))
            negotiation->proposed_version = handshake_versions[i];
    initialize(negotiation);
}

static void discover(negotiation_t *negotiation, tb_ms_t limit) {
    negotiation->has_posted = true;
    set_dialect(negotiation, TB_MCP_STATELESS);
    send_request(negotiation, "server/discover", TB_STR(""), limit, on_discovered);
}

static void on_stream_timer(void *ctx) {
    negotiation_t *negotiation = ctx;
    if (negotiation->session->state == TB_MCP_ENDED) {
        fail(negotiation, "its stream ended");
    } else if (negotiation->session->endpoint) {
        initialize(negotiation);
    } else if (negotiation->has_posted) {
        fail(negotiation, negotiation->initialize_error.text);
    } else {
        tb_mcp_stream_close(negotiation->session);
        discover(negotiation, PROBE_LIMIT);
    }
}

tb_mcp_session_t *tb_mcp_negotiate(tb_mcp_settings_t *settings) {
    negotiation_t *negotiation = tb_alloc(sizeof *negotiation);
    *negotiation = (negotiation_t){.session = tb_mcp_session_new(settings),
                                   .stream_timer = tb_timer_new(on_stream_timer, negotiation),
                                   .proposed_version = handshake_versions[0]};
    tb_str_t path = settings->parts.path;
    if (tb_str_take_end(&path, "/sse"))
        seek_endpoint(negotiation, ENDPOINT_LIMIT);
    else
        discover(negotiation, PROBE_LIMIT);
    return tb_mcp_session_hold(negotiation->session);
}
