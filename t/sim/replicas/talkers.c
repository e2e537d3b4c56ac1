/* Agents of own turns, which ask any replica and retry at any other; and the operator's resets. */
#include "replicas.h"

#define TALKERS 6

typedef struct {
    tb_agent_t agent;
    const replica_t *replica; /* NULL unless it waits. */
    tb_request_t request;
    const history_t *history; /* When it asked. */
    uint64_t turns_before;
    bool is_reset, *is_answered;
} talker_t;

static talker_t talkers[TALKERS];

static void on_refused(tb_agent_t *agent, tb_status_t status, const char *cause) {
    talker_t *talker = TB_OWNER(agent, talker_t, agent);
    sim_trace("  agent %td is refused with %d: %s", talker - talkers, (int)status, cause);
    SIM_CHECK(talker->replica, "a turn has two endings");
    talker->replica = NULL;
}

/* Each answer has a count of cached tokens of its own. */
static bool has_answer(const history_t *history, const tb_answer_t *answer) {
    for (uint64_t i = 1; i <= history->last_turn; i++) {
        const turn_t *turn = &history->turns[i];
        if (turn_is_answered(turn) &&
            turn->ending->message.usage.cached_input_tokens == answer->usage.cached_input_tokens)
            return true;
    }
    return false;
}

/* Only the conversation as it was when the agent asked counts, and those that took its place. */
static void check_complete(const talker_t *talker, const tb_answer_t *answer) {
    for (const history_t *history = history_of(talker->history->name);; history = history->erased) {
        const bool is_first = history == talker->history;
        if (talker->is_reset ? history->reset_turn > (is_first ? talker->turns_before : 0)
                             : has_answer(history, answer))
            return;
        SIM_CHECK(!is_first, "a complete comes that the conversation's log does not have");
    }
}

static void on_event(tb_agent_t *agent, const tb_event_t *event) {
    talker_t *talker = TB_OWNER(agent, talker_t, agent);
    if (!tb_event_is_last(event))
        return;
    sim_trace("  agent %td gets event %d", talker - talkers, (int)event->type);
    SIM_CHECK(talker->replica, "a turn has two endings");
    talker->replica = NULL;
    if (event->type == TB_EVENT_ERROR || talker->request.finish)
        return;
    check_complete(talker, &event->answer);
    sim.tallies[event->answer.is_replay ? SIM_REPLAYS : SIM_COMPLETES]++;
    if (talker->is_answered)
        *talker->is_answered = true;
}

static tb_request_t new_request(const char *conversation) {
    tb_block_t *block = TB_NEW(sim.pool, tb_block_t, 1);
    block->data = SIM_TEXT("k%u", sim_serial());
    tb_message_t *message = TB_NEW(sim.pool, tb_message_t, 1);
    *message = (tb_message_t){TB_USER, .blocks = block, .block_count = 1};
    return (tb_request_t){.conversation = tb_str(conversation),
                          .messages = message,
                          .message_count = 1,
                          .request_id = SIM_TEXT("id%u", sim_serial())};
}

static void ask(talker_t *talker, const replica_t *replica) {
    talker->agent = (tb_agent_t){.refuse = on_refused, .event = on_event};
    talker->replica = replica;
    talker->history = history_of(talker->request.conversation.ptr);
    talker->turns_before = talker->history->last_turn;
    sim_trace("agent %td asks replica %zu in %s: %s", talker - talkers, replica->number,
              talker->history->name, talker->is_reset ? "reset" : talker->request.request_id.ptr);
    tb_turns_t *turns = tb_engine_turns(replica->engine);
    if (talker->is_reset)
        tb_turn_open_reset(turns, talker->request.conversation, &talker->agent);
    else
        tb_turn_open(turns, &talker->request, &talker->agent);
}

/* A retry may be of a request that another agent is still waiting for. */
bool talkers_ask(void) {
    talker_t *talker = &talkers[sim_below(TALKERS)];
    const replica_t *replica = servers_draw();
    if (talker->replica || !replica)
        return false;
    talker->request = talkers[sim_below(TALKERS)].request;
    if (!talker->request.messages || sim_chance(65)) {
        talker->request = new_request(agents_draw_conversation());
        talker->request.agent = tb_str(sim_chance(25) ? "router" : "");
        talker->request.finish = talker->request.agent.len == 0 && sim_chance(7);
    }
    talker->is_reset = sim_chance(4);
    ask(talker, replica);
    return true;
}

void talkers_probe(replica_t *replica, const char *conversation, bool *is_answered) {
    *talkers = (talker_t){.request = new_request(conversation)};
    talkers->is_answered = is_answered;
    ask(talkers, replica);
}

static void hang_up(talker_t *talker) {
    sim_trace("agent %td hangs up", talker - talkers);
    talker->replica = NULL;
    tb_turn_hang_up(&talker->agent);
}

bool talkers_hang_up(void) {
    talker_t *talker = &talkers[sim_below(TALKERS)];
    if (!talker->replica || talker->replica->is_stopped)
        return false;
    hang_up(talker);
    return true;
}

bool talkers_are_waiting(void) {
    for (size_t i = 0; i < TALKERS; i++)
        if (talkers[i].replica)
            return true;
    return false;
}

void talkers_cut_off(const replica_t *replica) {
    for (size_t i = 0; i < TALKERS; i++)
        if (talkers[i].replica == replica)
            hang_up(&talkers[i]);
}
