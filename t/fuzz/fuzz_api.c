/* The body of a request to the HTTP API. The mode picks the endpoint, and then `provider_tools`. */
#include "protocol/guard.h"
#include "protocol/references.h"
#include "protocol/reply.h"
#include "support.h"

static const tb_model_t models[] = {
    {.provider_tools = {""}},
    {.provider_tools = {"web_*\0code_*\0shell\0googleSearch\0plugins"}},
};

static void require_clear(const tb_api_request_t *request, const tb_api_error_t *error) {
    REQUIRE(error->status >= 400 && error->status < 500);
    REQUIRE(error->cause.text[0] && tb_utf8_valid(tb_str(error->cause.text)));
    tb_buf_t reply = {0};
    tb_reply_error(&reply, tb_endpoints[request->endpoint].protocol, error);
    REQUIRE(is_json(tb_buf_str(&reply)));
    tb_buf_free(&reply);
}

static void read_for_the_log(tb_pool_t *pool, const tb_api_request_t *request) {
    tb_sent_messages_t messages = {0};
    tb_api_request_messages(pool, request, &messages);
    for (size_t i = 0; i < messages.count; i++) {
        const tb_message_t *msg = &messages.items[i].msg;
        for (size_t j = 0; j < msg->block_count; j++) {
            const tb_block_t *block = &msg->blocks[j];
            REQUIRE(block->type == TB_TEXT ? tb_utf8_valid(block->data) : is_json(block->data));
        }
        for (size_t j = 0; j < msg->call_count; j++)
            REQUIRE(tb_utf8_valid(msg->calls[j].name) && tb_utf8_valid(msg->calls[j].input));
    }
    REQUIRE(tb_utf8_valid(tb_api_request_system(pool, request)));
    size_t count;
    const tb_str_t *names = tb_api_request_tool_names(pool, request, &count);
    for (size_t i = 0; i < count; i++)
        REQUIRE(names[i].len > 0 && tb_utf8_valid(names[i]));
}

/* Replaces `request` with the one in `body`, and frees that. */
static bool read_again(tb_pool_t *pool, tb_buf_t *body, tb_api_request_t *request,
                       tb_api_error_t *error) {
    const tb_str_t text = tb_pool_copy(pool, tb_buf_str(body));
    tb_buf_free(body);
    REQUIRE(is_json(text));
    return tb_api_request_read(pool, request->endpoint, text, request, error);
}

/* The log has every id but those that begin with "x". */
static bool fill(tb_pool_t *pool, tb_api_request_t *request, tb_buf_t *changes,
                 tb_api_error_t *error) {
    tb_str_t items[] = {TB_STR("{\"role\":\"user\",\"content\":\"Hi\"}"),
                        TB_STR("{\"type\":\"reasoning\",\"id\":\"rs_1\"}")};
    tb_references_t references;
    if (!tb_references_find(pool, request, &references, error))
        return false;
    if (references.count == 0)
        return true;
    for (size_t i = 0; i < references.count; i++) {
        tb_reference_t *reference = &references.items[i];
        reference->is_found = !tb_str_starts(reference->id, "x");
        reference->items = items;
        reference->item_count = reference->is_found ? 1 + reference->is_response : 0;
    }
    tb_buf_t body = {0};
    if (!tb_references_fill(request, &references, &body, changes, error) ||
        !read_again(pool, &body, request, error))
        return false;
    REQUIRE(tb_references_find(pool, request, &references, error) && references.count == 0);
    return true;
}

static bool guard(tb_pool_t *pool, tb_api_request_t *request, const tb_model_t *model,
                  tb_buf_t *changes, tb_api_error_t *error) {
    tb_buf_t body = {0};
    const size_t noted = changes->len;
    if (!tb_guard_request(request, model, &tb_unlimited_client, &body, changes, error))
        return false;
    REQUIRE((body.len > 0) == (changes->len > noted));
    if (body.len == 0)
        return true;
    REQUIRE(body.len < request->root->span.len && read_again(pool, &body, request, error));
    REQUIRE(tb_guard_request(request, model, &tb_unlimited_client, &body, changes, error) &&
            body.len == 0);
    return true;
}

void fuzz(tb_pool_t *pool, unsigned mode, tb_str_t input) {
    const tb_model_t *model = &models[mode / TB_ENDPOINT_UNKNOWN % TB_COUNT(models)];
    tb_api_request_t request;
    tb_api_error_t error;
    if (!tb_api_request_read(pool, mode % TB_ENDPOINT_UNKNOWN, input, &request, &error)) {
        require_clear(&request, &error);
        return;
    }
    read_for_the_log(pool, &request);
    tb_buf_t changes = {0};
    tb_buf_puts(&changes, "[");
    if (!fill(pool, &request, &changes, &error) || !guard(pool, &request, model, &changes, &error))
        require_clear(&request, &error);
    tb_buf_puts(&changes, "]");
    REQUIRE(is_json(tb_buf_str(&changes)) && changes.len < 2 * TB_KIB);
    tb_buf_free(&changes);
}
