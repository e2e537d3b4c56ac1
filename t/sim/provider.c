/* The provider. Besides failing at random, it always refuses a text that ends in "!", and a prompt
 * of too many messages, so a conversation goes on only if the engine repairs those. */
#include "parties.h"

#define MESSAGES_MAX 40

tb_str_t provider_content(char kind) {
    const bool is_refused = sim_fault(3);
    return SIM_TEXT("%c%u%s", kind, sim_serial(), is_refused ? "!" : "");
}

tb_error_kind_t provider_judge(const tb_assignment_t *assignment) {
    bool refuses = tb_str_has(assignment->system, "!") ||
                   (assignment->tool_count > 0 && tb_str_has(assignment->tools->name, "!"));
    for (size_t i = 0; i < assignment->message_count; i++)
        refuses |= tb_str_has(text_of(&assignment->messages[i]), "!");
    if (assignment->message_count > MESSAGES_MAX)
        return TB_ERROR_TOO_LONG;
    return refuses ? TB_ERROR_INPUT : TB_ERROR_OTHER;
}

tb_event_t provider_delta(void) {
    const tb_event_type_t type = (tb_event_type_t)sim_below(TB_EVENT_CALL_INPUT + 1);
    if (type == TB_EVENT_CALL_START)
        return (tb_event_t){type, .call = {TB_STR("c"), .name = TB_STR("f")}};
    return (tb_event_t){type, .text = TB_STR("so")};
}

/* Each answer has a different count of cached tokens, which identifies it even with no text. */
static tb_answer_t new_answer(size_t messages) {
    const unsigned serial = sim_serial();
    tb_answer_t answer = {{TB_ASSISTANT, .blocks = TB_NEW(sim.pool, tb_block_t, 1),
                           .calls = TB_NEW(sim.pool, tb_tool_call_t, 2),
                           .provider_state = TB_STR("{\"signed\":true}")},
                          .usage = {10 * messages, 5, serial}};
    answer.msg.blocks->data = SIM_TEXT("a%u", serial);
    answer.msg.call_count = !sim.is_calm && sim_chance(35) ? 1 + sim_below(2) : 0;
    answer.msg.block_count = answer.msg.call_count ? sim_chance(70) : !sim_fault(5);
    const unsigned batch = sim_chance(30) ? 0 : serial;
    for (size_t i = 0; i < answer.msg.call_count; i++)
        answer.msg.calls[i] =
            (tb_tool_call_t){SIM_TEXT("c%u-%zu", batch, i), TB_STR("f"), .input = TB_STR("{}")};
    answer.stop = sim_fault(2)            ? TB_STOP_NONE
                  : answer.msg.call_count ? TB_TOOL_USE
                  : sim_fault(5)          ? TB_MAX_TOKENS
                                          : TB_END_TURN;
    return answer;
}

tb_event_t provider_ending(tb_error_kind_t judgement, size_t messages) {
    static const int32_t codes[] = {400, 413, 429, 500, 507, 529};
    if (judgement == TB_ERROR_OTHER && !sim_fault(20))
        return (tb_event_t){TB_EVENT_COMPLETE, .answer = new_answer(messages)};
    tb_turn_error_t error = {400, judgement, TB_FROM_PROVIDER,
                             .message = SIM_TEXT("e%u", sim_serial())};
    if (judgement != TB_ERROR_OTHER && sim_chance(50)) {
        error.kind = TB_ERROR_OTHER; /* In words that the Job does not know. */
    } else if (judgement == TB_ERROR_OTHER) {
        error.remedy = sim_chance(20) ? 1U << sim_below(5) : 0;
        error.code = codes[sim_below(TB_COUNT(codes))];
        error.retry_after_ms = sim_chance(30) ? (uint32_t)sim_below(90 * TB_SECOND) : 0;
        error.kind = (tb_error_kind_t)sim_below(TB_ERROR_KINDS);
        if (sim_chance(20))
            error.origin = TB_FROM_UNKNOWN; /* From an older Job. */
        else if (error.code == 500 && error.kind == TB_ERROR_CONFIG)
            error.origin = TB_FROM_TIGHTBEAM; /* The Job cannot read its credential. */
    }
    return (tb_event_t){TB_EVENT_ERROR, .error = error};
}
