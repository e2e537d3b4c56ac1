#include "inbox/leader.h"

#include "inbox/followers.h"

#include <stdlib.h>

typedef enum { WAITING, LEADING, HANDING_OVER, RETIRED } state_t;

struct tb_leader {
    tb_leader_deps_t deps;
    state_t state;
    int64_t term;
    tb_ms_t lease_end;
    bool wants_to_stop;
    tb_followers_t followers;
};

static void announce(tb_leader_t *leader, tb_replica_address_t to) {
    tb_buf_t *out =
        tb_inbox_transport_begin(leader->deps.transport, "leader", &leader->followers.epoch, 0);
    tb_json_add_int(out, "term", leader->term);
    tb_inbox_transport_send(leader->deps.transport, to);
}

static void begin_leading(tb_leader_t *leader) {
    leader->state = LEADING;
    leader->followers.epoch = tb_host_new_id(leader->deps.host);
    tb_channels_set_running(leader->deps.channels, true);
    announce(leader, TB_ALL_OTHER_REPLICAS);
    tb_log(TB_INFO, "this replica now runs the channels and the inbox");
}

static void stop_leading(tb_leader_t *leader, state_t next) {
    leader->state = next;
    tb_channels_set_running(leader->deps.channels, false);
    tb_inbox_note_clean_stop(leader->deps.inbox, NULL);
    tb_followers_drop_all(&leader->followers);
}

static void lose_lock(tb_leader_t *leader) {
    if (leader->state != LEADING)
        return;
    tb_log(TB_INFO, "this replica no longer runs the channels and the inbox");
    stop_leading(leader, WAITING);
}

static void retire(tb_leader_t *leader) {
    leader->state = RETIRED;
    leader->deps.give_up_lock();
}

/* The handover ends once the Jobs have reported their last posts, and all is stored. */
static void continue_stopping(tb_leader_t *leader) {
    if (leader->state == LEADING && tb_followers_have_successor(&leader->followers)) {
        tb_log(TB_INFO, "handing the channels and the inbox over to another replica");
        tb_followers_tell_held_messages(&leader->followers);
        stop_leading(leader, HANDING_OVER);
    }
    if ((leader->state == HANDING_OVER && tb_channels_have_stopped(leader->deps.channels)) ||
        (leader->state == WAITING && !tb_channels_are_restored(leader->deps.channels)))
        retire(leader);
}

void tb_leader_review(tb_leader_t *leader) {
    const tb_leader_deps_t *deps = &leader->deps;
    const bool may_lead = tb_host_now(deps->host) < leader->lease_end &&
                          deps->transport->own != TB_NO_REPLICA &&
                          tb_channels_are_restored(deps->channels);
    if (!may_lead)
        lose_lock(leader);
    else if (leader->state == WAITING)
        begin_leading(leader);
    if (leader->state == LEADING)
        tb_host_wake_by(deps->host, leader->lease_end);
    if (leader->wants_to_stop)
        continue_stopping(leader);
}

void tb_leader_after_delivery(tb_leader_t *leader) {
    tb_followers_tick(&leader->followers);
}

void tb_leader_set_lease(tb_leader_t *leader, int64_t term, tb_ms_t until) {
    leader->term = term;
    leader->lease_end = until;
    tb_leader_review(leader);
}

void tb_leader_forget(tb_leader_t *leader) {
    lose_lock(leader);
    tb_channels_forget(leader->deps.channels);
}

void tb_leader_step_down(tb_leader_t *leader) {
    leader->wants_to_stop = true;
    tb_host_wake_soon(leader->deps.host);
}

void tb_leader_receive(tb_leader_t *leader, tb_replica_address_t from, const tb_json_t *json) {
    if (tb_replica_message_is(json, "leader"))
        tb_channels_note_leader(leader->deps.channels);
    if (leader->state != LEADING)
        return;
    if (tb_replica_message_is(json, "hello"))
        announce(leader, from);
    else if (tb_str_is(tb_json_get_string(json, "epoch"), leader->followers.epoch.hex))
        tb_followers_receive(&leader->followers, from, json);
}

void tb_leader_address_gone(tb_leader_t *leader, tb_replica_address_t other) {
    tb_followers_drop(&leader->followers, other);
}

tb_leader_t *tb_leader_new(const tb_leader_deps_t *deps) {
    tb_leader_t *leader = tb_alloc(sizeof *leader);
    leader->deps = *deps;
    leader->followers = (tb_followers_t){
        .inbox = deps->inbox, .channels = deps->channels, .transport = deps->transport};
    tb_list_init(&leader->followers.list);
    tb_channels_set_running(deps->channels, false);
    return leader;
}

void tb_leader_free(tb_leader_t *leader) {
    tb_followers_drop_all(&leader->followers);
    free(leader);
}
