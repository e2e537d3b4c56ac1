/* Checks what an agent is told against what is on disk at that moment. */
#include "agents.h"

static agent_t *waiting(tb_agent_t *base) {
    agent_t *agent = TB_OWNER(base, agent_t, agent);
    SIM_CHECK(agent->is_waiting, "agent %zu hears of a turn that has ended", agent->number);
    return agent;
}

static void end(agent_t *agent, tb_turn_error_t error) {
    agent->is_waiting = false;
    if (agent->probe)
        *agent->probe = error;
    agent->probe = NULL;
}

static void on_refused(tb_agent_t *base, tb_status_t status, const char *cause) {
    (void)status;
    agent_t *agent = waiting(base);
    sim_trace("  agent %zu is refused: %s", agent->number, cause);
    SIM_CHECK(agent->turn == 0, "a request is refused after it was logged");
    end(agent, (tb_turn_error_t){.code = -1});
}

static void on_began(tb_agent_t *base, const tb_record_t *tools, bool is_replay) {
    (void)tools;
    agent_t *agent = waiting(base);
    const history_t *history = agent->history;
    const tb_request_t *request = &agent->request;
    agent->is_replay = is_replay;
    if (sim.is_dead || is_replay || (agent->turn > 0 && agent->turn == history->last_turn))
        return;
    SIM_CHECK(agent->turn == 0, "one request makes two turns");
    agent->turn = history->last_turn;
    const turn_t *turn = agent->turn > agent->last_turn ? &history->turns[agent->turn] : NULL;
    SIM_CHECK(turn && turn->is_whole &&
                  tb_str_eq(turn->start->start.request_id, request->request_id),
              "a turn begins before it is synced");
    const prompt_t prompt = history_prompt(history);
    SIM_CHECK((!request->has_system || tb_str_eq(request->system, prompt.system)) &&
                  (!request->tools || tb_str_eq(request->tools->name, prompt.tool)) &&
                  (!request->model.len || tb_str_eq(request->model, turn->start->start.model)),
              "a request's system prompt, tools or model are not in the log");
    for (size_t i = 0; i < request->message_count; i++)
        SIM_CHECK(history_has(history, text_of(&request->messages[i])),
                  "%s is acknowledged, but is not in the history",
                  text_of(&request->messages[i]).ptr);
}

static const turn_t *find_answer(const history_t *history, const tb_answer_t *answer) {
    const turn_t *found = NULL;
    for (uint64_t i = 1; i <= history->last_turn; i++) {
        const turn_t *turn = &history->turns[i];
        if (!turn_is_answered(turn) ||
            turn->ending->message.usage.cached_input_tokens != answer->usage.cached_input_tokens)
            continue;
        SIM_CHECK(!found, "an answer is in the log twice");
        found = turn;
    }
    SIM_CHECK(found, "a complete comes before its answer is synced");
    return found;
}

static void on_complete(agent_t *agent, const tb_answer_t *answer) {
    const tb_request_t *request = &agent->request;
    sim_trace("  agent %zu hears complete(%.*s)", agent->number, TB_FMT(text_of(&answer->msg)));
    sim.tallies[agent->is_replay ? SIM_REPLAYS : SIM_COMPLETES]++;
    const turn_t *own = agent->is_replay ? history_find(agent->history, request->request_id, NULL)
                        : agent->turn    ? &agent->history->turns[agent->turn]
                                         : NULL;
    SIM_CHECK(own, "a complete comes for a request that is not in the log");
    if (agent->is_replay && request->reply_to.len == 0)
        chats_closed(agent->history->name, request->reply_to);
    if (!request->finish) {
        SIM_CHECK(!chats_is_cancelled(request->reply_to, request->client),
                  "a cancelled task gets an answer");
        const turn_t *turn = find_answer(agent->history, answer);
        const tb_message_t *logged = &turn->ending->message.msg;
        SIM_CHECK((agent->is_replay ? turn >= own : turn == own) &&
                      turn_is_routers(turn) == turn_is_routers(own) &&
                      tb_str_eq(text_of(logged), text_of(&answer->msg)) &&
                      logged->call_count == answer->msg.call_count,
                  "a complete is not its request's logged answer");
        agent->calls = logged->call_count ? logged : NULL;
    }
    if (!agent->calls && !turn_is_routers(own) && !sim_fault(10))
        agent->message_id = TB_STR("");
    end(agent, (tb_turn_error_t){0});
}

static void on_error(agent_t *agent, const tb_turn_error_t *error) {
    sim_trace("  agent %zu hears error %d: %.*s", agent->number, (int)error->code,
              TB_FMT(error->message));
    sim.tallies[SIM_ERRORS]++;
    const tb_record_t *logged = agent->turn ? agent->history->turns[agent->turn].ending : NULL;
    SIM_CHECK((tb_turn_error_is_log_failure(error) &&
               tb_str_starts(error->message, sim.client_count > 1 ? "the log of conversation"
                                                                  : "the disk failed")) ||
                  (logged && error->code == TB_CANCELLED_CODE) ||
                  (error->code == TB_ERASED_CODE && eraser_is_erasing(agent->history->name)) ||
                  (logged && logged->type == TB_RECORD_CANCELLED && sim.client_count > 1 &&
                   tb_str_starts(error->message, "this client ")) ||
                  (logged && logged->type == TB_RECORD_FAILED &&
                   logged->ending.error.code == error->code &&
                   tb_str_eq(logged->ending.error.message, error->message)),
              "an error is neither the disk's nor the logged one");
    end(agent, (tb_turn_error_t){error->code, .kind = error->kind});
}

static void on_event(tb_agent_t *base, const tb_event_t *event) {
    agent_t *agent = waiting(base);
    if (sim.is_dead)
        agent->is_waiting = !tb_event_is_last(event);
    else if (event->type == TB_EVENT_COMPLETE)
        on_complete(agent, &event->answer);
    else if (event->type == TB_EVENT_ERROR)
        on_error(agent, &event->error);
}

void agent_checks_prepare(agent_t *agent) {
    agent->agent = (tb_agent_t){.refuse = on_refused, .began = on_began, .event = on_event};
    agent->is_waiting = true;
    agent->is_replay = false;
    agent->last_turn = agent->history->last_turn;
    agent->turn = 0;
}
