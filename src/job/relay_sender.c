#include "job/relay_sender.h"

/* With more than this waiting for the controller, the provider's response is not read further. */
#define WAITING_MAX (256 * TB_KIB)

static bool is_backed_up(const tb_relay_sender_t *sender) {
    return tb_relay_response_waiting(sender->response) > WAITING_MAX;
}

void tb_relay_sender_end(tb_relay_sender_t *sender, const tb_event_t *ending) {
    sender->has_ended = true;
    tb_llm_turn_end(sender->turn, ending);
}

/* What comes while the turn is busy waits in the response, and then leaves as one event. A short
 * rest of an answer does not wait, so that the log gets the ending. */
void tb_relay_sender_flush(tb_relay_sender_t *sender) {
    if (sender->has_ended)
        return;
    tb_event_t event;
    while (!tb_llm_turn_is_busy(sender->turn) || (sender->ending && !is_backed_up(sender))) {
        if (tb_relay_response_next(sender->response, &event)) {
            tb_llm_turn_send(sender->turn, &event);
            continue;
        }
        if (sender->ending)
            tb_relay_sender_end(sender, sender->ending);
        break;
    }
    tb_llm_turn_pause(sender->turn, is_backed_up(sender));
}
