#include "history/shortfall.h"

#include "core/utf8.h"

#define CHECK_THE_AGENT                                                                            \
    "and check the agent's tools and its limit on rounds of tool calls (--max-iterations, or "     \
    "sidecar.max_rounds for MCP tools)"

const tb_shortfall_text_t tb_shortfall_texts[] = {
    [TB_SHORTFALL_CUT] = {"The answer was cut off at the model's token limit. Ask it to go on.",
                          "the answer was cut at the model's max_tokens or at the end of its "
                          "context; ask it to go on, and raise max_tokens or set context_tokens"},
    [TB_SHORTFALL_CUT_BEFORE_TEXT] =
        {"Sorry, the model reached its token limit before it wrote an answer. Ask for less at a "
         "time, or ask the operator to raise the limit.",
         "the model reached its token limit before it wrote any text; reasoning and tool calls "
         "count against that limit, so raise the model's max_tokens, or have it reason less"},
    [TB_SHORTFALL_EMPTY] = {"The model ended with an empty answer. If you expected more, please "
                            "ask again.",
                            "the model's answer was empty; ask again in other words, and if that "
                            "repeats, check the system prompt or use another model"},
    [TB_SHORTFALL_UNFINISHED] =
        {"Sorry, the agent stopped before the task was done. Ask it to go on.",
         "the agent stopped before the task was done; ask it to go on, " CHECK_THE_AGENT},
    [TB_SHORTFALL_STOPPED] =
        {"Sorry, the agent stopped before the model wrote an answer. Ask it "
         "to go on.",
         "the agent stopped before the model wrote any text; ask it to go on, " CHECK_THE_AGENT},
};

bool tb_message_has_text(const tb_message_t *msg) {
    for (size_t i = 0; i < msg->block_count; i++)
        if (msg->blocks[i].type == TB_TEXT && !tb_utf8_blank(msg->blocks[i].data))
            return true;
    return false;
}

tb_shortfall_t tb_answer_shortfall(const tb_answer_t *answer) {
    const bool has_text = tb_message_has_text(&answer->msg);
    if (answer->stop == TB_MAX_TOKENS)
        return has_text ? TB_SHORTFALL_CUT : TB_SHORTFALL_CUT_BEFORE_TEXT;
    return has_text || answer->stop == TB_TOOL_USE ? TB_SHORTFALL_NONE : TB_SHORTFALL_EMPTY;
}
