/* The leader's stand-ins for the agents' open turns, at whatever replica. */
#include "inbox/followers.h"
#include "inbox/inbox_state.h"
#include "inbox/turn_report.h"

#include <stdlib.h>

struct tb_remote_turn {
    tb_link_t link;
    tb_follower_t *follower;
    uint64_t number;
    tb_watched_turn_t *watched;
};

#define REMOTE_OF(each) TB_OWNER(each, tb_remote_turn_t, link)

void tb_remote_turn_cancel(const tb_remote_turn_t *remote) {
    tb_follower_begin_message(remote->follower, "cancel_turn", remote->number);
    tb_follower_send_message(remote->follower);
}

static void accept_turn(const tb_remote_turn_t *remote) {
    const tb_watched_turn_t *turn = remote->watched;
    tb_buf_t *out = tb_follower_begin_message(remote->follower, "accept_turn", remote->number);
    if (turn->task) {
        tb_json_add_cstring(out, "message", turn->task->message->id.hex);
        tb_json_add_flag(out, "new_message", turn->has_new_message);
        if (turn->takes_messages_model)
            tb_json_add_optional(out, "model", tb_str(turn->task->message->model));
    }
    tb_follower_send_message(remote->follower);
}

void tb_remote_turn_open(tb_follower_t *follower, const tb_json_t *json) {
    char conversation[TB_CONVERSATION_SIZE];
    tb_str_copy(conversation, sizeof conversation, tb_json_get_string(json, "conversation"));
    const tb_opening_turn_t info = {.purpose = TB_FOR_AGENT,
                                    .client = tb_json_get_string(json, "client"),
                                    .reply_to = tb_json_get_string(json, "reply_to"),
                                    .conversation = conversation,
                                    .finishes = tb_json_get_bool(json, "finishes"),
                                    .names_router = tb_json_get_bool(json, "router"),
                                    .has_only_failed_results = tb_json_get_bool(json, "failed")};
    tb_remote_turn_t remote = {.follower = follower, .number = tb_replica_message_number(json)};
    if (tb_inbox_watch_turn(follower->all->inbox, &info, &remote.watched, &(tb_err_t){0}) !=
        TB_STATUS_ACCEPTED) {
        tb_remote_turn_cancel(&remote);
        return;
    }
    remote.watched->remote = memcpy(tb_alloc(sizeof remote), &remote, sizeof remote);
    tb_list_append(&follower->turns, &remote.watched->remote->link);
    accept_turn(&remote);
}

/* Returns the turn, which the caller must end. */
static tb_watched_turn_t *detach(tb_remote_turn_t *remote) {
    tb_watched_turn_t *turn = remote->watched;
    turn->remote = NULL;
    tb_list_remove(&remote->link);
    free(remote);
    return turn;
}

/* A replica that was stopped may report a failure that the agent has long got over elsewhere. */
static void end(tb_watched_turn_t *turn, const tb_turn_report_t *report) {
    if (report->event.type == TB_EVENT_ERROR && turn->task &&
        turn->number_in_task != turn->task->turn_count)
        tb_task_detach_turn(turn);
    if (report->was_interrupted)
        tb_watched_turn_interrupt(turn);
    else if (report->was_refused)
        tb_watched_turn_refuse(turn, report->event.error);
    else
        tb_watched_turn_end(turn, &(tb_turn_result_t){&report->event,
                                                      report->has_answer ? &report->answer : NULL,
                                                      report->agent_has_left});
}

void tb_remote_turn_end(tb_follower_t *follower, const tb_json_t *json) {
    TB_LIST_EACH (link, &follower->turns) {
        if (REMOTE_OF(link)->number != tb_replica_message_number(json))
            continue;
        tb_turn_report_t report;
        tb_turn_report_get(json, &report);
        end(detach(REMOTE_OF(link)), &report);
        return;
    }
}

void tb_remote_turns_drop(tb_follower_t *follower) {
    TB_LIST_EACH (link, &follower->turns)
        tb_watched_turn_interrupt(detach(REMOTE_OF(link)));
}
