/* Where replicas share a history, the database has the last word on a client's rate and concurrency
 * (store/place.h). A turn that needs a place is open and QUEUED while it waits for the decision,
 * but joins its conversation's queue only afterwards. */
#include "turn/turn_state.h"

#define DECISION_WAIT (60 * TB_SECOND)
#define TURN_AT(at) TB_OWNER(at, tb_turn_t, shared_place.link)

bool tb_turn_ask_for_place(tb_turn_t *turn) {
    tb_turns_t *turns = turn->turns;
    tb_shared_place_t *place = &turn->shared_place;
    if (!tb_turn_is_agents(turn) ||
        !tb_admission_needs_place(turns->admission, tb_turn_client(turn), &place->request))
        return false;
    place->request.number = ++turns->last_place;
    place->deadline = tb_host_deadline_in(turns->deps.host, DECISION_WAIT);
    tb_list_append(&turns->awaiting_place, &place->link);
    tb_admission_set_provisional(turns->admission, &place->provisional, tb_turn_client(turn));
    turns->deps.places->take(&place->request);
    return true;
}

static void stop_waiting(tb_shared_place_t *place) {
    tb_list_remove(&place->link);
    tb_holding_drop(&place->provisional);
}

void tb_turn_release_place(tb_turn_t *turn) {
    tb_shared_place_t *place = &turn->shared_place;
    stop_waiting(place);
    if (place->request.number > 0)
        turn->turns->deps.places->release(place->request.number);
    place->request.number = 0;
}

static void refuse_unchecked(tb_turn_t *turn, const char *cause) {
    tb_err_t err;
    tb_err_set(&err, "this client's limits cannot be checked: %s; try again once that is corrected",
               cause);
    tb_turn_refuse(turn, TB_STATUS_UNAVAILABLE, err.text);
}

static void decide(tb_turn_t *turn, const tb_place_decision_t *decision) {
    tb_shared_place_t *place = &turn->shared_place;
    stop_waiting(place);
    if (decision->outcome == TB_PLACE_GRANTED) {
        tb_queue_join(turn->turns->queues, &turn->place);
        return;
    }
    place->request.number = 0;
    if (decision->outcome == TB_PLACE_FAILED) {
        refuse_unchecked(turn, decision->cause.text);
        return;
    }
    tb_err_t err;
    const tb_status_t status =
        tb_admission_explain(&place->request, decision, &turn->agent->retry_after, &err);
    tb_turn_refuse(turn, status, err.text);
}

void tb_turns_place_decided(tb_turns_t *turns, uint64_t number,
                            const tb_place_decision_t *decision) {
    TB_LIST_EACH (link, &turns->awaiting_place)
        if (TURN_AT(link)->shared_place.request.number == number) {
            decide(TURN_AT(link), decision);
            return;
        }
}

void tb_turns_end_waits_for_places(tb_turns_t *turns) {
    tb_link_t *first;
    while ((first = tb_list_first(&turns->awaiting_place)) &&
           tb_host_now(turns->deps.host) >= TURN_AT(first)->shared_place.deadline)
        refuse_unchecked(TURN_AT(first), "the log worker did not answer in time");
    if (first)
        tb_host_wake_by(turns->deps.host, TURN_AT(first)->shared_place.deadline);
}

size_t tb_turns_awaiting_place(const tb_turns_t *turns, const char *conversation_name) {
    size_t count = 0;
    TB_LIST_EACH (link, &turns->awaiting_place)
        count += strcmp(TURN_AT(link)->place.conversation_name, conversation_name) == 0;
    return count;
}
