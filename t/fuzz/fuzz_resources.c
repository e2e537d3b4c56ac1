/* 0 and 1: what an API server says of models or channels, a line for each page or event. 2 to 7: an
 * MCP server's answer to tools/list, as JSON or a stream, in each dialect. 8: a tool's result.
 * 9: as 0, of clients. 10: a service account's token. */
#include "conf/catalog.h"
#include "history/image.h"
#include "history/limits.h"
#include "history/message_json.h"
#include "k8s/api.h"
#include "k8s/informer.h"
#include "k8s/resource.h"
#include "mcp/listing.h"
#include "mcp/protocol.h"
#include "mcp/result.h"
#include "policy/account_token.h"
#include "support.h"

#include <stdlib.h>

#define TOKEN "sk-0123456789abcdef"

/* ---- Kubernetes ---- */

static tb_api_request_t asked[3];
static unsigned kind;

WRAP(void, tb_api_send, const tb_api_request_t *request) {
    REQUIRE(!asked[kind].done && tb_str_is_visible(tb_str(request->path)));
    asked[kind] = *request;
}

WRAP(tb_ms_t, tb_api_retry_delay, const tb_ms_t *backoff, tb_ms_t retry_after) {
    (void)backoff, (void)retry_after;
    return 0;
}

static void answer(int status, tb_str_t body) {
    const tb_api_request_t request = asked[kind];
    asked[kind].done = NULL;
    request.done(request.ctx, &(tb_api_reply_t){.status = status, .body = body});
    while (!asked[kind].done)
        run_loop();
}

static void require_launch(void *unused, const void *summary) {
    (void)unused;
    const tb_model_t *model = summary;
    const tb_launch_t *launch = kind ? &((const tb_channel_t *)summary)->launch : &model->launch;
    REQUIRE(tb_is_name(summary));
    if (launch->error[0])
        return;
    /* It goes back to the API server as it came, so its bytes need not be valid UTF-8. */
    REQUIRE(launch->pod[0] == '{' && tb_json_is_valid(tb_str(launch->pod)));
    REQUIRE(kind || !model->extra[0] || is_json(tb_str(model->extra)));
    REQUIRE(kind || (model->max_tokens <= TB_MAX_TOKENS_MAX && model->concurrency > 0));
}

static void require_client(void *unused, const void *summary) {
    (void)unused;
    const tb_client_resource_t *resource = summary;
    const tb_client_conf_t *client = &resource->client;
    if (resource->error.text[0])
        return;
    REQUIRE(tb_client_name_valid(tb_str(client->name)));
    REQUIRE(client->token_sha256.count <= TB_CLIENT_TOKENS_MAX);
    REQUIRE(client->daily_usd.value <= TB_DOLLARS_MAX * TB_DOLLAR);
}

static void on_changed(void) {}

static void read_resources(tb_str_t input) {
    static const tb_informer_kind_t kinds[] = {
        {"v1", "models", NULL, sizeof(tb_model_resource_t), tb_resource_model,
         .changed = on_changed},
        {"v1", "channels", NULL, sizeof(tb_channel_resource_t), tb_resource_channel,
         .changed = on_changed},
        {"v1", "clients", NULL, sizeof(tb_client_resource_t), tb_resource_client,
         .changed = on_changed},
    };
    static tb_informer_t *informers[3];
    if (!informers[kind])
        informers[kind] = tb_informer_open(&kinds[kind]);
    for (tb_str_t line; tb_str_next_line(&input, &line);) {
        if (!asked[kind].line)
            answer(200, line);
        else if (!asked[kind].line(asked[kind].ctx, line))
            break;
    }
    tb_informer_visit(informers[kind], kind == 2 ? require_client : require_launch, NULL);
    answer(500, TB_STR("")); /* The next input starts with a list. */
}

/* Nobody has signed with these keys, which are not even valid. */
static void read_account_token(tb_str_t input) {
    static const tb_issuer_t issuer = {
        .key_count = 2,
        .keys = {{"r", "RS256", .rsa = {{256, {0xc1, [255] = 1}}, {3, {1, 0, 1}}}},
                 {"e", "ES256", .point = {{32, {1}}, {32, {2}}}}},
    };
    char key_id[TB_KEY_ID_SIZE];
    const tb_account_token_status_t status =
        tb_account_token_verify(&issuer, input, key_id, &(tb_account_claims_t){0});
    REQUIRE(status == TB_ACCOUNT_TOKEN_MALFORMED || status == TB_ACCOUNT_TOKEN_UNKNOWN_KEY ||
            status == TB_ACCOUNT_TOKEN_BAD_SIGNATURE);
}

/* ---- MCP ---- */

struct tb_http_call {
    const tb_http_handlers_t *handlers;
    void *ctx;
};

static tb_http_call_t *calls[512];
static size_t call_count;
static bool is_stream, is_listed;

WRAP(tb_http_call_t *, tb_http_start, tb_http_t *http, const tb_http_request_t *request,
     const tb_http_handlers_t *handlers, void *ctx) {
    (void)http;
    for (const char *const *header = request->headers; *header; header++)
        REQUIRE(!strpbrk(*header, "\r\n"));
    REQUIRE(call_count < TB_COUNT(calls));
    tb_http_call_t *call = calls[call_count++] = tb_alloc(sizeof *call);
    *call = (tb_http_call_t){handlers, ctx};
    return call;
}

WRAP(const char *, tb_http_header, const tb_http_call_t *call, const char *name) {
    (void)call;
    return is_stream && strcmp(name, "Content-Type") == 0 ? "text/event-stream" : "";
}

WRAP(void, tb_http_cancel, tb_http_call_t *call) {
    if (call)
        call->handlers = NULL;
}

static void on_listed(void *unused, tb_mcp_tools_t tools, const char *error) {
    (void)unused;
    REQUIRE(!error || (tools.count == 0 && !strstr(error, TOKEN)));
    for (size_t i = 0; i < tools.count; i++) {
        const tb_tool_t *tool = &tools.items[i].tool;
        REQUIRE(!tb_str_has(tool->name, TOKEN) && !tb_str_has(tool->description, TOKEN));
        REQUIRE(tools.items[i].unusable_reason ||
                (tool->name.len > 0 && tool->name.len <= TB_LABEL_MAX &&
                 is_json(tool->parameters) && !tb_str_has(tool->parameters, TOKEN)));
    }
    tb_mcp_tools_free(&tools);
    is_listed = true;
}

static void end_call(tb_http_call_t *call, tb_http_outcome_t outcome) {
    if (call->handlers)
        call->handlers->ended(call->ctx, outcome, "");
    run_loop();
}

static void read_listing(tb_mcp_settings_t *settings, tb_mcp_dialect_t dialect, tb_str_t input) {
    tb_mcp_session_t *session = tb_mcp_session_new(settings);
    session->state = TB_MCP_OPEN;
    session->dialect = dialect;
    is_listed = false;
    tb_mcp_listing_t *listing = tb_mcp_list(session, on_listed, NULL);
    calls[0]->handlers->head(calls[0]->ctx, 200);
    calls[0]->handlers->body(calls[0]->ctx, input);
    end_call(calls[0], TB_HTTP_DONE);
    for (size_t i = 1; i < call_count; i++)
        end_call(calls[i], TB_HTTP_BROKEN);
    const size_t ended = call_count;
    if (!is_listed)
        tb_mcp_listing_cancel(listing);
    tb_mcp_session_release(session);
    for (size_t i = ended; i < call_count; i++)
        end_call(calls[i], TB_HTTP_BROKEN);
    while (call_count > 0)
        free(calls[--call_count]);
    REQUIRE(settings->ref_count == 1);
}

static void read_result(tb_pool_t *pool, const tb_mcp_settings_t *settings, tb_str_t input) {
    tb_err_t err;
    const tb_json_t *result = tb_json_read_outline(pool, input, &err);
    if (tb_json_is(result, TB_JSON_OBJECT)) {
        tb_buf_t out = {0};
        tb_mcp_result_put(&out, settings, result);
        const tb_json_t *json = tb_json_read(pool, tb_buf_str(&out), &err);
        tb_message_t msg;
        REQUIRE(json && tb_message_get(&(tb_source_t){pool, json, &err}, &msg));
        REQUIRE(msg.block_count <= TB_BLOCKS_MAX);
        for (size_t i = 0; i < msg.block_count; i++)
            REQUIRE(msg.blocks[i].type == TB_IMAGE
                        ? tb_image_inspect(msg.blocks[i].data, &(tb_image_t){0})
                        : !tb_str_has(msg.blocks[i].data, TOKEN));
        tb_buf_free(&out);
    }
}

void fuzz(tb_pool_t *pool, unsigned mode, tb_str_t input) {
    tb_mcp_settings_t settings = {.ref_count = 1,
                                  .url = "http://mcp.invalid/mcp",
                                  .parts = {TB_STR("http://mcp.invalid"), TB_STR("mcp.invalid")},
                                  .token = TB_STR(TOKEN)};
    mode %= 11;
    kind = mode == 9 ? 2 : mode % 2;
    is_stream = mode % 2;
    if (mode < 2 || mode == 9)
        read_resources(input);
    else if (mode == 10)
        read_account_token(input);
    else if (mode < 8)
        read_listing(&settings, (tb_mcp_dialect_t)(mode / 2 - 1), input);
    else
        read_result(pool, &settings, input);
}
