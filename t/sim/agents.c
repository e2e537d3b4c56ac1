/* Agents. Some talk unasked; the others work on what is delivered to a subscriber. */
#include "agents.h"

#define TALKERS 5
#define AGENTS 11
#define SUBSCRIBERS_EACH 2 /* Of each client. */
#define SUBSCRIBERS ((size_t)SUBSCRIBERS_EACH * SIM_CLIENTS)

static agent_t agents[AGENTS];
static tb_subscriber_t subscribers[SUBSCRIBERS];
static bool is_subscribed[SUBSCRIBERS], has_come[SIM_CLIENTS];

/* Where there are clients, each has one, and two of those have the same name. */
const char *agents_draw_conversation(void) {
    static const char *const names[SIM_CONVERSATIONS] = {"default", "one", "two"};
    const size_t index = sim_below(SIM_CONVERSATIONS);
    return clients_conversation(index, names[sim.client_count > 1 ? index % 2 : index]);
}

/* ---- Requests ---- */

static void add_message(tb_request_t *request, tb_str_t text, tb_str_t call_id) {
    tb_block_t *block = TB_NEW(sim.pool, tb_block_t, 1);
    block->data = text.len ? text : provider_content(request->request_id.len ? 'k' : 'u');
    request->messages[request->message_count++] = (tb_message_t){
        call_id.len ? TB_TOOL : TB_USER, .blocks = block, .block_count = 1, .call_id = call_id};
}

static tb_request_t new_request(const agent_t *agent) {
    const tb_str_t id = tb_str(agent->history->name);
    return (tb_request_t){.conversation = tb_conversation_id_name(id),
                          .client = tb_conversation_id_client(id),
                          .messages = TB_NEW(sim.pool, tb_message_t, 3),
                          .request_id =
                              sim_chance(50) ? SIM_TEXT("id%u", sim_serial()) : TB_STR(""),
                          .reply_to = agent->message_id};
}

static void draw_options(tb_request_t *request) {
    static const char *const names[] = {"", "", "", "x", "x", "y", "router"};
    request->agent = tb_str(names[sim_below(TB_COUNT(names))]);
    request->finish = !tb_str_is(request->agent, "router") && sim_chance(7);
    if (sim_chance(25))
        request->model = tb_str(sim_fault(5) ? "unknown" : sim_models[sim_below(SIM_MODELS)]);
    if ((request->has_system = sim_chance(15)))
        request->system = provider_content('s');
    if (sim_chance(10)) {
        request->tools = TB_NEW(sim.pool, tb_tool_t, request->tool_count = 1);
        request->tools->name = provider_content('s');
    }
}

static tb_request_t draw_request(agent_t *agent) {
    tb_request_t request = new_request(agent);
    if (agent->text.len > 0 && sim_chance(70)) {
        request.request_id = agent->message_id;
    } else if (!sim.is_calm) {
        draw_options(&request);
    }
    if (agent->text.len > 0) {
        add_message(&request, agent->text, TB_STR(""));
    } else if (agent->calls && !sim_fault(10)) {
        SIM_EACH (i, agent->calls->call_count)
            if (!sim_fault(10))
                add_message(&request, TB_STR(""), agent->calls->calls[i].id);
        if (sim_chance(10))
            add_message(&request, TB_STR(""), TB_STR(""));
    } else {
        for (size_t count = sim_chance(15) ? 0 : 1 + sim_chance(20); count > 0; count--)
            add_message(&request, TB_STR(""), TB_STR(""));
    }
    agent->text = TB_STR("");
    agent->calls = NULL;
    return request;
}

static void send_request(agent_t *agent) {
    const tb_request_t *request = &agent->request;
    agent->history = history_of(agent->history->name); /* It may have been erased. */
    sim_trace("agent %zu asks in %s: %zu messages (%.*s), id \"%.*s\", as \"%.*s\", for \"%.*s\"%s",
              agent->number, agent->history->name, request->message_count,
              TB_FMT(text_of(request->messages)), TB_FMT(request->request_id),
              TB_FMT(request->agent), TB_FMT(request->reply_to), request->finish ? ", finish" : "");
    agent_checks_prepare(agent);
    tb_turn_open(tb_engine_turns(sim.engine), request, &agent->agent);
}

static bool has_work(const agent_t *agent, size_t number) {
    if (sim.is_calm)
        return agent->text.len > 0;
    return number < TALKERS || agent->message_id.len > 0;
}

bool agents_ask(void) {
    SIM_EACH (i, AGENTS) {
        agent_t *agent = &agents[i];
        if (agent->is_waiting || !has_work(agent, i))
            continue;
        agent->number = i;
        const bool repeats = agent->history && agent->text.len == 0 && sim_chance(25);
        if (!repeats && i < TALKERS && !agent->calls)
            agent->history = history_of(agents_draw_conversation());
        if (!repeats)
            agent->request = draw_request(agent);
        send_request(agent);
        if (sim_chance(15))
            agent->message_id = TB_STR("");
        return true;
    }
    return false;
}

void agents_probe(const char *conversation, tb_turn_error_t *ending) {
    agent_t *agent = &agents[0];
    *agent = (agent_t){.history = history_of(conversation), .probe = ending};
    agent->request = new_request(agent);
    add_message(&agent->request, TB_STR(""), TB_STR(""));
    send_request(agent);
}

static void hang_up(agent_t *agent) {
    agent->is_waiting = false;
    tb_turn_hang_up(&agent->agent);
}

bool agents_hang_up(void) {
    agent_t *agent = &agents[sim_below(AGENTS)];
    if (!agent->is_waiting || !sim_fault(100))
        return false;
    sim_trace("agent %zu hangs up", agent->number);
    hang_up(agent);
    return true;
}

bool agents_are_waiting(void) {
    for (size_t i = 0; i < AGENTS; i++)
        if (agents[i].is_waiting)
            return true;
    return false;
}

bool agents_are_waiting_in(const char *conversation) {
    for (size_t i = 0; i < AGENTS; i++)
        if (agents[i].is_waiting && strcmp(agents[i].history->name, conversation) == 0)
            return true;
    return false;
}

/* ---- Subscribers ---- */

/* If no agent is free the message is forgotten, as it would be by an agent that has hung. */
static void on_deliver(tb_subscriber_t *subscriber, tb_inbox_message_t *message) {
    SIM_CHECK(is_subscribed[subscriber - subscribers], "a subscriber that has left gets a message");
    const tb_str_t text = tb_pool_copy(sim.pool, text_of(&message->msg));
    sim_trace("  %s is delivered in %s", text.ptr, tb_inbox_message_conversation(message));
    clients_check_delivery(subscriber, message, chats_delivered(message)->channel);
    for (agent_t *agent = agents + TALKERS; agent < agents + AGENTS; agent++) {
        if (agent->is_waiting || has_work(agent, TALKERS))
            continue;
        *agent = (agent_t){.history = history_of(tb_inbox_message_conversation(message)),
                           .message_id = SIM_TEXT("%s", message->id.hex),
                           .text = text};
        return;
    }
}

/* The agent that has the message is not told, so it plays one that goes on regardless. */
static void on_cancel(tb_subscriber_t *subscriber, const tb_id_t *message_id) {
    SIM_CHECK(is_subscribed[subscriber - subscribers],
              "a subscriber that has left is told of a cancel");
    sim_trace("  %s is cancelled", message_id->hex);
    chats_cancelled(tb_str(message_id->hex), subscriber->client);
}

static void leave(size_t index) {
    if (!is_subscribed[index])
        return;
    sim_trace("subscriber %zu leaves", index);
    is_subscribed[index] = false;
    tb_inbox_unsubscribe(tb_engine_inbox(sim.engine), &subscribers[index]);
}

/* One that has had a subscriber and lacks its first, or else any. */
static size_t find_awaited_client(void) {
    size_t client = sim.client_count - 1;
    while (client > 0 && (!has_come[client] || is_subscribed[client * SUBSCRIBERS_EACH]))
        client--;
    return client;
}

/* Once an agent has subscribed, messages wait for one. So when faults stop, a subscriber returns.
 */
bool agents_subscribe(void) {
    const size_t client = sim.is_calm ? find_awaited_client() : sim_below(sim.client_count);
    const size_t index =
        client * SUBSCRIBERS_EACH + (sim.is_calm ? 0 : sim_below(SUBSCRIBERS_EACH));
    if (is_subscribed[index]) {
        if (!sim_fault(40))
            return false;
        if (sim_chance(50)) {
            sim_trace("subscriber %zu is told to stop", index);
            chats_stopped_cleanly(&subscribers[index]);
            tb_inbox_note_clean_stop(tb_engine_inbox(sim.engine), &subscribers[index]);
        }
        leave(index);
        return true;
    }
    if (sim.is_calm && !has_come[client])
        return false;
    subscribers[index] = (tb_subscriber_t){.deliver = on_deliver,
                                           .cancel = sim_chance(70) ? on_cancel : NULL,
                                           .keeps_chats_apart = sim_chance(60),
                                           .retries = sim_chance(50)};
    sim_trace("subscriber %zu comes", index);
    tb_str_copy(subscribers[index].client, TB_CLIENT_NAME_SIZE, tb_str(sim_clients[client]));
    has_come[client] = is_subscribed[index] = true;
    tb_channels_expect_agent(tb_engine_channels(sim.engine), tb_str(sim_clients[client]));
    tb_inbox_subscribe(tb_engine_inbox(sim.engine), &subscribers[index]);
    return true;
}

void agents_cut_off(void) {
    for (size_t i = 0; i < AGENTS; i++)
        hang_up(&agents[i]);
    for (size_t i = 0; i < SUBSCRIBERS; i++)
        leave(i);
}
