/* The provider of relayed turns, and what its Job makes of the response. */
#include "relay.h"

#define CALLS_MAX 4

relay_t *relay_assigned(const tb_assignment_t *assignment) {
    relay_t *relay = relay_named(assignment->relay->asked_model);
    SIM_CHECK(relay->turn > 0 && !relay->ending,
              "a relayed turn is assigned that is not open in the synced log");
    SIM_CHECK(tb_str_has(assignment->relay->body, relay->name.ptr), "a Job gets another's body");
    return relay;
}

static tb_str_t send_byte(relay_t *relay, char byte) {
    relay->sent[relay->sent_len] = byte;
    return (tb_str_t){&relay->sent[relay->sent_len++], 1};
}

static bool has_sent_end(const relay_t *relay) {
    return relay->sent_len > 0 && relay->sent[relay->sent_len - 1] == 'E';
}

static tb_relay_data_t next_data(relay_t *relay) {
    tb_relay_data_t data = {0};
    if (sim_chance(60)) {
        data.text = data.at_once = send_byte(relay, 't');
        relay->texts++;
    }
    if (relay->calls < CALLS_MAX && sim_chance(40)) {
        data.after_calls = send_byte(relay, (char)('0' + relay->calls));
        data.calls = TB_NEW(sim.pool, tb_call_part_t, data.call_count = 1);
        *data.calls = (tb_call_part_t){(uint32_t)relay->calls++, data.after_calls, TB_STR("f"),
                                       TB_STR("{}"), .is_closed = true};
    }
    data.has_content = relay->sent_len > 0;
    if (sim_chance(30) || relay->sent_len + 3 > sizeof relay->sent)
        data.after_ending = send_byte(relay, 'E');
    return data;
}

static tb_event_t ending(bool is_whole) {
    if (is_whole && !sim_fault(15))
        return (tb_event_t){TB_EVENT_COMPLETE,
                            .answer = {{TB_ASSISTANT}, TB_END_TURN, .usage = {10, 5, 0}}};
    return (tb_event_t){TB_EVENT_ERROR,
                        .error = {529, .origin = TB_FROM_PROVIDER, .message = TB_STR("busy")},
                        .relay_end.was_reported = is_whole && sim_chance(50)};
}

tb_event_t relay_next_event(relay_t *relay) {
    if (!relay->has_head) {
        SIM_CHECK(!relay->was_called, "a relayed turn goes to the provider twice");
        relay->was_called = relay->has_head = true;
        return (tb_event_t){TB_EVENT_RELAY_HEAD, .head = {200, .is_stream = true}};
    }
    if (has_sent_end(relay) || sim_fault(3))
        return ending(has_sent_end(relay));
    return (tb_event_t){TB_EVENT_RELAY_DATA, .data = next_data(relay)};
}
