/* Agents of the HTTP API. They share conversations, read slowly, and check each byte that they get
 * against the disk. */
#include "conversation/relayed_state.h"
#include "parties.h"
#include "relay.h"

#define AGENTS 6

typedef struct {
    tb_agent_t agent;
    tb_recall_t recall;
    const tb_engine_t *engine;
    /* The conversation's turns when it began to recall, and the faults until then. */
    uint64_t turns_before, faults_before;
    relay_t *relay;  /* NULL while it asks nothing. */
    tb_pool_t *pool; /* Of its request, and freed with it, so that a later use shows. */
    tb_relayed_request_t request;
    size_t received;
    bool has_recalled, is_paused, trespasses;
    int32_t *code;
} relay_agent_t;

static const char *const conversations[SIM_RELAY_CONVERSATIONS] = {SIM_RELAY_PREFIX "0",
                                                                   SIM_RELAY_PREFIX "1"};
static relay_agent_t agents[AGENTS];

#define AGENT_OF(pointer) TB_OWNER(pointer, relay_agent_t, agent)

const char *relay_agents_conversation(size_t index) {
    return clients_conversation(index * (SIM_CLIENTS - 1), conversations[index]);
}

static void finish(relay_agent_t *agent, int32_t code) {
    if (agent->code)
        *agent->code = code;
    tb_pool_free(agent->pool);
    *agent = (relay_agent_t){0};
}

/* ---- What the engine tells ---- */

static void on_refused(tb_agent_t *caller, tb_status_t status, const char *cause) {
    relay_agent_t *agent = AGENT_OF(caller);
    sim_trace("  %s is refused: %s", agent->relay->name.ptr, cause);
    SIM_CHECK(status != TB_STATUS_DENIED || agent->trespasses,
              "a relayed turn is refused its own conversation");
    SIM_CHECK(!agent->relay->was_called, "a refused request has gone to the provider");
    finish(agent, -1);
}

static void on_logged(tb_agent_t *caller, uint64_t turn) {
    SIM_CHECK(AGENT_OF(caller)->relay->turn == turn, "a request is told a turn that it is not");
}

static void receive(relay_agent_t *agent, char byte) {
    const relay_t *relay = agent->relay;
    SIM_CHECK(agent->received < relay->sent_len && relay->sent[agent->received++] == byte,
              "a relayed response is out of order");
    SIM_CHECK(byte != 'E' || relay->ending, "a response ends before its ending is synced");
    SIM_CHECK(byte > '9' || relay->logged_calls & 1U << (byte - '0'),
              "a call is closed before it is synced");
}

static void check_last_event(const relay_agent_t *agent, const tb_event_t *event) {
    const relay_t *relay = agent->relay;
    const bool is_complete = event->type == TB_EVENT_COMPLETE;
    SIM_CHECK(!is_complete || (relay->ending && relay->ending->type == TB_RECORD_MESSAGE),
              "a relayed answer is complete before it is synced");
    SIM_CHECK(is_complete || relay->ending || (sim.has_replicas && relay->turn == 0) ||
                  tb_turn_error_is_log_failure(&event->error) ||
                  (event->error.code == TB_ERASED_CODE && eraser_is_erasing(relay->conversation)),
              "a relayed turn fails before that is synced");
    SIM_CHECK(agent->received == relay->sent_len || !(is_complete || event->relay_end.was_reported),
              "a relayed response loses bytes");
    sim.tallies[SIM_RELAYED] += is_complete;
}

static void on_event(tb_agent_t *caller, const tb_event_t *event) {
    relay_agent_t *agent = AGENT_OF(caller);
    sim_trace("  %s gets event %d", agent->relay->name.ptr, (int)event->type);
    for (size_t i = 0; event->type == TB_EVENT_RELAY_DATA && i < event->data.at_once.len; i++)
        receive(agent, event->data.at_once.ptr[i]);
    if (tb_event_is_last(event)) {
        check_last_event(agent, event);
        finish(agent, event->type == TB_EVENT_ERROR ? event->error.code : 0);
    }
}

static void on_recalled(tb_recall_t *recall, const tb_relayed_history_t *history) {
    SIM_CHECK(history, "a recall gets no history");
    SIM_CHECK(!recall->needs_whole_log || !tb_relayed_history_is_partial(history),
              "a recall that needs the whole log gets a part");
    relay_agent_t *agent = TB_OWNER(recall, relay_agent_t, recall);
    SIM_CHECK(history->last_turn >= agent->turns_before ||
                  agent->faults_before != sim.tallies[SIM_LOG_FAULTS] + sim.tallies[SIM_ERASURES],
              "a recall gets a history that lacks a stored turn");
    agent->has_recalled = true;
}

static void on_recall_refused(tb_recall_t *recall, tb_status_t status, const char *cause) {
    (void)status, (void)cause;
    finish(TB_OWNER(recall, relay_agent_t, recall), -1);
}

/* ---- Asking ---- */

/* As for a request that carries an answer which a saved point has left out. */
static bool fit_old_answer(void *ctx, const tb_destination_t *destination,
                           tb_relay_request_t *request, tb_buf_t *changes, tb_turn_error_t *error) {
    (void)ctx, (void)request, (void)changes, (void)error;
    const tb_answer_key_t key = tb_answer_key_of_id(TB_STR("old"));
    *destination->needs_whole_log = tb_given_answers_may_lack(destination->answers, &key, 1);
    sim.tallies[SIM_WHOLE_LOADS] += *destination->needs_whole_log;
    return true;
}

/* Requests share their first messages, so that one names pieces that another has just brought. */
static void prepare(relay_agent_t *agent, const char *conversation) {
    agent->agent = (tb_agent_t){.refuse = on_refused, .logged = on_logged, .event = on_event};
    agent->recall = (tb_recall_t){
        .loaded = on_recalled, .refuse = on_recall_refused, .needs_whole_log = sim_chance(30)};
    agent->engine = sim.engine;
    agent->turns_before = agent->trespasses ? 0 : relay_last_turn(conversation);
    agent->faults_before = sim.tallies[SIM_LOG_FAULTS] + sim.tallies[SIM_ERASURES];
    agent->relay = relay_new(conversation);
    agent->pool = tb_pool_new();
    const tb_str_t name = agent->relay->name;
    const tb_str_t body = tb_pool_printf(agent->pool, "{\"messages\":[\"s%zu\",\"s%zu\",\"%s\"]}",
                                         sim_below(3), sim_below(20), name.ptr);
    const tb_json_t *root = tb_json_read(agent->pool, body, &(tb_err_t){0});
    agent->request = (tb_relayed_request_t){
        conversation, tb_str(sim_models[sim_below(SIM_MODELS)]),
        .request = {TB_ENDPOINT_CHAT, .body = body, .asked_model = name},
        .fit = sim_chance(30) ? fit_old_answer : NULL,
        .split = tb_request_split(agent->pool, TB_ENDPOINT_CHAT, root, NULL, (tb_headers_t){0})};
    sim_trace("%s is sent in %s", name.ptr, conversation);
}

static void open_turn(relay_agent_t *agent) {
    agent->has_recalled = false;
    agent->engine = sim.engine;
    tb_turn_open_relayed(tb_engine_turns(sim.engine), &agent->request, &agent->agent);
}

bool relay_agents_ask(void) {
    relay_agent_t *agent = &agents[sim_below(AGENTS)];
    if (agent->relay || sim.is_calm)
        return false;
    const char *others = agents_draw_conversation();
    agent->trespasses = sim_chance(5) && history_of(others)->last;
    prepare(agent, agent->trespasses
                       ? others
                       : relay_agents_conversation(sim_below(SIM_RELAY_CONVERSATIONS)));
    if (sim_chance(20))
        tb_recall_start(tb_engine_turns(sim.engine), agent->relay->conversation, &agent->recall);
    else
        open_turn(agent);
    return true;
}

void relay_agents_probe(size_t conversation, int32_t *code) {
    prepare(agents, relay_agents_conversation(conversation));
    agents->code = code;
    open_turn(agents);
}

/* ---- While they wait ---- */

static bool hang_up(relay_agent_t *agent) {
    if (!agent->relay)
        return false;
    sim_trace("%s hangs up", agent->relay->name.ptr);
    tb_recall_cancel(&agent->recall);
    tb_turn_hang_up(&agent->agent);
    finish(agent, -1);
    return true;
}

bool relay_agents_hang_up(void) {
    return hang_up(&agents[sim_below(AGENTS)]);
}

bool relay_agents_pause(void) {
    relay_agent_t *agent = &agents[sim_below(AGENTS)];
    if (agent->received == 0 || agent->is_paused)
        return false;
    agent->is_paused = true;
    tb_turn_pause(&agent->agent, true);
    return true;
}

bool relay_agents_resume(void) {
    SIM_EACH (i, AGENTS) {
        relay_agent_t *agent = &agents[i];
        if (agent->has_recalled) {
            open_turn(agent);
            return true;
        }
        if (agent->is_paused) {
            agent->is_paused = false;
            tb_turn_pause(&agent->agent, false);
            return true;
        }
    }
    return false;
}

void relay_agents_stop_trespassing(const char *conversation) {
    for (relay_agent_t *agent = agents; agent < agents + AGENTS; agent++)
        if (agent->trespasses && strcmp(agent->relay->conversation, conversation) == 0)
            hang_up(agent);
}

void relay_agents_cut_off(void) {
    for (size_t i = 0; i < AGENTS; i++)
        if (agents[i].engine == sim.engine)
            hang_up(&agents[i]);
}

bool relay_agents_are_waiting(void) {
    for (size_t i = 0; i < AGENTS; i++)
        if (agents[i].agent.turn || agents[i].recall.wait)
            return true;
    return false;
}
