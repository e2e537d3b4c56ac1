/* Erasures, by the operator and by retention. An erased conversation gets an empty history in the
 * model. So the checks on each assignment, replay and logged line show whatever comes back. */
#include "parties.h"
#include "relay.h"

static struct {
    const char *conversation; /* Whose erasure the operator waits for, or NULL. */
    uint64_t tag;
} state;

static const char *draw_conversation(void) {
    if (sim_chance(25))
        return relay_agents_conversation(sim_below(SIM_RELAY_CONVERSATIONS));
    const history_t *history = history_at(sim_below(SIM_CONVERSATIONS + 4));
    return history ? history->name : NULL;
}

bool eraser_command(void) {
    const char *conversation = draw_conversation();
    if (state.conversation || !conversation || !sim_chance(25))
        return false;
    sim_trace("the operator erases %s", conversation);
    chats_conversation_erased(conversation);
    state.conversation = conversation;
    tb_err_t err;
    if (!tb_erasures_add(tb_engine_erasures(sim.engine), conversation, ++state.tag, &err)) {
        sim_trace("  the erasure is refused: %s", err.text);
        state.conversation = NULL;
    }
    return true;
}

bool eraser_offer_idle(void) {
    const char *conversation = draw_conversation();
    if (!conversation || !sim_chance(25))
        return false;
    sim_trace("retention finds %s idle", conversation);
    tb_erasure_target_t target = {0};
    tb_str_copy(target.id, sizeof target.id, tb_str(conversation));
    tb_erasures_add_idle(tb_engine_erasures(sim.engine), &target, 1);
    return true;
}

void eraser_erase_logs(uint64_t tag, tb_erasure_kind_t kind, const tb_erasure_target_t *targets,
                       size_t count) {
    if (sim.is_dead)
        return;
    const char *conversation = targets[0].id;
    const bool is_operators = kind != TB_ERASE_IF_IDLE;
    SIM_CHECK(count == 1 &&
                  (is_operators ? tag == state.tag && eraser_is_erasing(conversation) : tag == 0),
              "%s is erased unasked", conversation);
    SIM_CHECK(!agents_are_waiting_in(conversation), "%s is erased under an open turn",
              conversation);
    if (is_operators) {
        SIM_CHECK(!inbox_file_names(conversation), "the inbox's file keeps a part of %s",
                  conversation);
        state.conversation = NULL;
    } else if (sim_chance(50)) {
        sim_trace("  %s has been used since, and stays", conversation);
        return;
    }
    sim_trace("  %s is erased", conversation);
    sim.tallies[SIM_ERASURES]++;
    relay_agents_stop_trespassing(conversation);
    if (tb_str_starts(tb_conversation_id_name(tb_str(conversation)), SIM_RELAY_PREFIX))
        relay_erase(conversation);
    else
        history_erase(conversation)->erased_in = is_operators ? sim.stops + 1 : 0;
    disk_erase(conversation);
}

bool eraser_is_erasing(const char *conversation) {
    return state.conversation && strcmp(state.conversation, conversation) == 0;
}

bool eraser_is_waiting(void) {
    return state.conversation != NULL;
}

void eraser_cut_off(void) {
    state.conversation = NULL;
}
