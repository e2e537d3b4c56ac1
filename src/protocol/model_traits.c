#include "protocol/model_traits.h"

#include "conf/catalog.h"

#include "core/mem.h"

#include <ctype.h>
#include <string.h>

#define EFFORTS(from, to) ((2U << TB_EFFORT_##to) - (1U << TB_EFFORT_##from))
#define WITHOUT(effort) (~(1U << TB_EFFORT_##effort))

#define CLAUDE(tokens) .max_tokens = (tokens), .refuses_blank_stop = true
#define CLAUDE_BUDGET(tokens) CLAUDE(tokens), .efforts = EFFORTS(NONE, MAX), .has_budget = true
#define CLAUDE_5(tokens)                                                                           \
    CLAUDE(tokens), .reasons = true, .efforts = EFFORTS(LOW, MAX), .refuses_sampling = true
#define GPT(tokens) .max_tokens = (tokens), .refuses_sampling = true, .refuses_stop_sequences = true
#define GPT_5_2 GPT(128000), .efforts = EFFORTS(NONE, XHIGH) & WITHOUT(MINIMAL)
#define GEMINI_2_5(least)                                                                          \
    .max_tokens = 65536, .reasons = true, .efforts = EFFORTS(least, MAX), .has_budget = true,      \
    .refuses_media_in_results = true

/* The first row with a name that fits counts. The last row of each family is also for its models
 * that are newer than this table. Names are separated by spaces, and have "-" in place of ".". */
static const struct {
    const char *names;
    tb_model_traits_t traits;
} rows[] = {
    {"claude-3-7", {CLAUDE_BUDGET(64000), .refuses_schema = true}},
    {"claude-3", {CLAUDE(8192), .refuses_schema = true}},
    {"claude-sonnet-4-5 claude-haiku-4-5 claude-opus-4-5", {CLAUDE_BUDGET(64000)}},
    {"claude-sonnet-4-6 claude-opus-4-6",
     {CLAUDE(64000), .efforts = EFFORTS(NONE, MAX) & WITHOUT(MINIMAL) & WITHOUT(XHIGH)}},
    {"claude-opus-4-7 claude-opus-4-8",
     {CLAUDE(128000), .efforts = EFFORTS(NONE, MAX) & WITHOUT(MINIMAL), .refuses_sampling = true}},
    {"claude-sonnet-4 claude-opus-4", {CLAUDE_BUDGET(32000), .refuses_schema = true}},
    {"claude-sonnet-5-5", {CLAUDE_5(64000), .refuses_forced_call = true}},
    {"claude-opus-5-5 claude-opus-5-6 claude-fable-5-1",
     {CLAUDE_5(128000), .refuses_forced_call = true}},
    {"claude-sonnet claude-haiku", {CLAUDE_5(64000)}},
    {"claude-opus claude-fable claude-mythos", {CLAUDE_5(128000)}},

    {"gpt-4o chatgpt-4o gpt-5-chat", {.max_tokens = 16384}},
    {"gpt-4-1", {.max_tokens = 32768}},
    {"gpt-4 gpt-3-5", {.max_tokens = 4096, .refuses_schema = true}},
    {"o1 o3 o4", {GPT(100000), .reasons = true, .efforts = EFFORTS(LOW, HIGH)}},
    {"gpt-5-1", {GPT(128000), .efforts = EFFORTS(NONE, HIGH) & WITHOUT(MINIMAL)}},
    {"gpt-5-2 gpt-5-3", {GPT_5_2}},
    {"gpt-5-4", {GPT_5_2, .chat_tools_exclude_reasoning = true}},
    {"gpt-5-5", {GPT_5_2, .reasons = true}},
    {"gpt-5-6", {GPT_5_2, .reasons = true, .chat_tools_exclude_reasoning = true}},
    {"gpt-5", {GPT(128000), .reasons = true, .efforts = EFFORTS(MINIMAL, HIGH)}},
    {"gpt-6", {GPT(128000), .reasons = true, .efforts = EFFORTS(LOW, XHIGH)}},

    {"gemini-1 gemini-2-0", {.max_tokens = 8192, .refuses_media_in_results = true}},
    {"gemini-2-5-pro", {GEMINI_2_5(MINIMAL)}},
    {"gemini-2-5", {GEMINI_2_5(NONE)}},
    {"gemini", {.max_tokens = 65536, .reasons = true, .efforts = EFFORTS(LOW, HIGH)}},
};

static bool starts_with_name(tb_str_t text, tb_str_t name) {
    for (size_t i = 0; i < name.len; i++)
        if (i == text.len ||
            (text.ptr[i] == '.' ? '-' : tolower((unsigned char)text.ptr[i])) != name.ptr[i])
            return false;
    return text.len == name.len || !isalnum((unsigned char)text.ptr[name.len]);
}

/* A name counts only at the start or after a prefix such as "openai/", so that an open model such
 * as "qwen3-claude-opus-distill" is not taken for the one that it learned from. */
static bool has_name(tb_str_t model, tb_str_t name) {
    for (size_t at = 0; at < model.len; at++)
        if ((at == 0 || strchr("/.:", model.ptr[at - 1])) &&
            starts_with_name(tb_str_skip(model, at), name))
            return true;
    return false;
}

tb_model_traits_t tb_model_traits(tb_str_t model) {
    for (size_t i = 0; i < TB_COUNT(rows); i++) {
        const char *names = rows[i].names;
        for (size_t len; (len = strcspn(names, " ")) > 0; names += len + (names[len] == ' ')) {
            if (has_name(model, (tb_str_t){names, len})) {
                tb_model_traits_t traits = rows[i].traits;
                traits.is_known = true;
                return traits;
            }
        }
    }
    return (tb_model_traits_t){.efforts = EFFORTS(NONE, HIGH) & WITHOUT(MINIMAL),
                               .refuses_media_in_results = true};
}

uint32_t tb_model_token_limit(tb_str_t model, uint32_t asked, uint32_t configured,
                              tb_effort_t effort) {
    const tb_model_traits_t traits = tb_model_traits(model);
    const bool is_asked_to_reason = traits.is_known && traits.efforts && effort > TB_EFFORT_NONE;
    const uint32_t most = configured > 0 ? configured : traits.max_tokens;
    uint32_t limit = asked > 0 ? asked : configured;
    if (limit == 0)
        limit = traits.reasons || is_asked_to_reason ? TB_MAX_TOKENS_WITH_REASONING
                                                     : TB_MAX_TOKENS_DEFAULT;
    return most > 0 && limit > most ? most : limit;
}
