#include "history/relay.h"

const char *const tb_protocol_names[TB_PROTOCOLS] = {
    [TB_PROTOCOL_MESSAGES] = "messages",   [TB_PROTOCOL_CHAT] = "chat",
    [TB_PROTOCOL_RESPONSES] = "responses", [TB_PROTOCOL_EMBEDDINGS] = "embeddings",
    [TB_PROTOCOL_GEMINI] = "gemini",
};

const tb_endpoint_info_t tb_endpoints[TB_ENDPOINT_UNKNOWN] = {
    [TB_ENDPOINT_MESSAGES] = {"messages", TB_PROTOCOL_MESSAGES, .query = "beta=true"},
    [TB_ENDPOINT_MESSAGES_COUNT] = {"messages_count", TB_PROTOCOL_MESSAGES, .query = "beta=true",
                                    .counts_tokens = true},
    [TB_ENDPOINT_CHAT] = {"chat", .protocol = TB_PROTOCOL_CHAT},
    [TB_ENDPOINT_RESPONSES] = {"responses", .protocol = TB_PROTOCOL_RESPONSES},
    [TB_ENDPOINT_EMBEDDINGS] = {"embeddings", .protocol = TB_PROTOCOL_EMBEDDINGS},
    [TB_ENDPOINT_GEMINI] = {"gemini", .protocol = TB_PROTOCOL_GEMINI},
    [TB_ENDPOINT_GEMINI_STREAM] = {"gemini_stream", TB_PROTOCOL_GEMINI, .query = "alt=sse"},
    [TB_ENDPOINT_GEMINI_COUNT] = {"gemini_count", TB_PROTOCOL_GEMINI, .counts_tokens = true},
};

tb_endpoint_t tb_endpoint_parse(tb_str_t name) {
    tb_endpoint_t endpoint = 0;
    while (endpoint < TB_ENDPOINT_UNKNOWN && !tb_str_is(name, tb_endpoints[endpoint].name))
        endpoint++;
    return endpoint;
}

bool tb_protocol_takes_header(tb_protocol_t protocol, tb_str_t name) {
    static const char *const names[TB_PROTOCOLS][4] = {
        [TB_PROTOCOL_MESSAGES] = {"anthropic-version", "anthropic-beta"},
        [TB_PROTOCOL_CHAT] = {"openai-beta"},
        [TB_PROTOCOL_RESPONSES] = {"openai-beta", "x-codex-beta-features",
                                   "x-openai-internal-codex-responses-lite"},
    };
    return tb_str_is_one_of(name, names[protocol]);
}
