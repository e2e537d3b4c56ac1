/* Someone who cancels the work in a conversation, and someone who watches the agents' text. */
#include "parties.h"

static struct {
    tb_cancel_waiter_t waiter;
    bool is_cancelling;
    uint64_t cancels_before;
    tb_watcher_t watcher;
    bool is_watching;
} state;

/* In all logs, since an agent may work on a message in a conversation of its own choice. */
static uint64_t count_logged_cancels(void) {
    uint64_t count = 0;
    for (size_t i = 0; history_at(i); i++)
        count += history_at(i)->cancels;
    return count;
}

static void on_done(tb_cancel_waiter_t *waiter, bool was_running, const char *failure) {
    (void)waiter;
    sim_trace("  the cancel is done: %s", failure ? failure : was_running ? "cancelled" : "idle");
    SIM_CHECK(state.is_cancelling, "a cancel has two endings");
    SIM_CHECK(sim.is_dead || failure || !was_running ||
                  count_logged_cancels() > state.cancels_before,
              "a cancel is confirmed before it is synced");
    sim.tallies[SIM_CANCELS] += was_running;
    state.is_cancelling = false;
}

bool canceller_cancel(void) {
    const history_t *history = history_at(sim_below(SIM_CONVERSATIONS + 2));
    if (state.is_cancelling || !history || !sim_chance(40))
        return false;
    sim_trace("the work in %s is cancelled", history->name);
    chats_conversation_cancelled(history->name);
    state.is_cancelling = true;
    state.cancels_before = count_logged_cancels();
    state.waiter = (tb_cancel_waiter_t){.done = on_done};
    if (sim_chance(50))
        tb_inbox_cancel_all(tb_engine_inbox(sim.engine), history->name, false, &state.waiter);
    else
        tb_inbox_cancel_delivered(tb_engine_inbox(sim.engine), history->name, &state.waiter);
    return true;
}

static void on_text(tb_watcher_t *watcher, tb_str_t text) {
    (void)watcher;
    SIM_CHECK(tb_str_is(text, "\n") || sim.streams_public_text,
              "a watcher hears more than an agent's text");
    sim.tallies[SIM_WATCHED]++;
}

static void on_task_ended(tb_watcher_t *watcher, const tb_turn_error_t *error) {
    (void)watcher;
    SIM_CHECK(!error || error->code != 0 || error->message.len > 0,
              "a watcher hears of a failure with no reason");
}

bool canceller_watch(void) {
    if (state.is_watching)
        return false;
    state.is_watching = true;
    state.watcher = (tb_watcher_t){.text = on_text, .task_ended = on_task_ended};
    tb_inbox_watch(tb_engine_inbox(sim.engine), &state.watcher);
    return true;
}

bool canceller_is_waiting(void) {
    return state.is_cancelling;
}

void canceller_cut_off(void) {
    tb_cancel_waiter_leave(&state.waiter);
    tb_list_remove(&state.watcher.link);
    state.is_cancelling = false;
    state.is_watching = false;
}
