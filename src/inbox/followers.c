#include "inbox/followers.h"

#include <stdlib.h>

/* It is answered once the inbox's changes up to `mark` are stored. */
typedef struct {
    tb_link_t link;
    tb_follower_t *follower;
    uint64_t number, mark;
    bool is_cancelling;
    tb_cancel_waiter_t waiter;
} request_t;

#define FOLLOWER_OF(each) TB_OWNER(each, tb_follower_t, link)
#define REQUEST_OF(each) TB_OWNER(each, request_t, link)

tb_buf_t *tb_follower_begin_message(const tb_follower_t *follower, const char *type,
                                    uint64_t number) {
    return tb_inbox_transport_begin(follower->all->transport, type, &follower->all->epoch, number);
}

void tb_follower_send_message(const tb_follower_t *follower) {
    tb_inbox_transport_send(follower->all->transport, follower->address);
}

/* ---- Requests ---- */

static request_t *add_request(tb_follower_t *follower, const tb_json_t *json) {
    request_t *request = tb_alloc(sizeof *request);
    *request = (request_t){.follower = follower,
                           .number = tb_replica_message_number(json),
                           .mark = tb_channels_mark(follower->all->channels)};
    tb_list_append(&follower->requests, &request->link);
    return request;
}

static void forget_request(request_t *request) {
    tb_cancel_waiter_leave(&request->waiter);
    tb_list_remove(&request->link);
    free(request);
}

static void on_cancelled(tb_cancel_waiter_t *waiter, bool was_running, const char *failure) {
    (void)was_running, (void)failure;
    request_t *request = TB_OWNER(waiter, request_t, waiter);
    request->is_cancelling = false;
    request->mark = tb_channels_mark(request->follower->all->channels);
}

static void cancel_task(tb_follower_t *follower, const tb_json_t *json) {
    char conversation[TB_CONVERSATION_SIZE];
    tb_str_copy(conversation, sizeof conversation, tb_json_get_string(json, "conversation"));
    request_t *request = add_request(follower, json);
    request->is_cancelling = true;
    request->waiter.done = on_cancelled;
    tb_inbox_cancel_delivered(follower->all->inbox, conversation, &request->waiter);
}

static void end_subscription(tb_follower_t *follower, const tb_json_t *json) {
    TB_LIST_EACH (link, &follower->all->list)
        tb_remote_subscribers_end(FOLLOWER_OF(link), tb_json_get_string(json, "client"),
                                  tb_json_get_string(json, "id"));
    add_request(follower, json);
}

static void end_turn(tb_follower_t *follower, const tb_json_t *json) {
    tb_remote_turn_end(follower, json);
    if (tb_json_get_bool(json, "waits"))
        add_request(follower, json);
}

static void answer_requests(const tb_follower_t *follower) {
    TB_LIST_EACH (link, &follower->requests) {
        request_t *request = REQUEST_OF(link);
        if (request->is_cancelling ||
            !tb_channels_have_synced(follower->all->channels, request->mark))
            continue;
        tb_follower_begin_message(follower, "done", request->number);
        tb_follower_send_message(follower);
        forget_request(request);
    }
}

/* ---- Followers ---- */

static tb_follower_t *find(const tb_followers_t *all, tb_replica_address_t address) {
    TB_LIST_EACH (link, &all->list)
        if (FOLLOWER_OF(link)->address == address)
            return FOLLOWER_OF(link);
    return NULL;
}

static tb_follower_t *add(tb_followers_t *all, tb_replica_address_t address) {
    tb_follower_t *follower = tb_alloc(sizeof *follower);
    *follower = (tb_follower_t){.all = all, .address = address};
    tb_list_init(&follower->subscribers);
    tb_list_init(&follower->turns);
    tb_list_init(&follower->requests);
    tb_list_append(&all->list, &follower->link);
    return follower;
}

static void drop(tb_follower_t *follower) {
    tb_remote_turns_drop(follower);
    tb_remote_subscribers_drop(follower);
    TB_LIST_EACH (link, &follower->requests)
        forget_request(REQUEST_OF(link));
    tb_list_remove(&follower->link);
    free(follower);
}

static void follow(tb_follower_t *follower, const tb_json_t *json) {
    follower->can_lead = tb_json_get_bool(json, "can_lead");
}

/* Only "follow" makes a follower, so the last message of one that has gone does not bring it back.
 */
void tb_followers_receive(tb_followers_t *all, tb_replica_address_t from, const tb_json_t *json) {
    static const struct {
        const char *type;
        void (*handle)(tb_follower_t *follower, const tb_json_t *json);
    } handlers[] = {
        {"follow", follow},
        {"subscribe", tb_remote_subscriber_add},
        {"leaving", tb_remote_subscriber_note_leaving},
        {"unsubscribe", tb_remote_subscriber_remove},
        {"open_turn", tb_remote_turn_open},
        {"end_turn", end_turn},
        {"end_subscription", end_subscription},
        {"cancel_task", cancel_task},
    };
    tb_follower_t *follower = find(all, from);
    if (!follower && tb_replica_message_is(json, "follow"))
        follower = add(all, from);
    for (size_t i = 0; follower && i < TB_COUNT(handlers); i++)
        if (tb_replica_message_is(json, handlers[i].type)) {
            handlers[i].handle(follower, json);
            tb_host_wake_soon(all->transport->host);
        }
}

void tb_followers_tick(tb_followers_t *all) {
    TB_LIST_EACH (link, &all->list) {
        answer_requests(FOLLOWER_OF(link));
        tb_remote_subscribers_tick(FOLLOWER_OF(link));
    }
}

void tb_followers_drop(tb_followers_t *all, tb_replica_address_t address) {
    tb_follower_t *follower = find(all, address);
    if (follower)
        drop(follower);
}

void tb_followers_drop_all(tb_followers_t *all) {
    TB_LIST_EACH (link, &all->list)
        drop(FOLLOWER_OF(link));
}

bool tb_followers_have_successor(const tb_followers_t *all) {
    TB_LIST_EACH (link, &all->list)
        if (FOLLOWER_OF(link)->can_lead && FOLLOWER_OF(link)->address != all->transport->own)
            return true;
    return false;
}

void tb_followers_tell_held_messages(tb_followers_t *all) {
    TB_LIST_EACH (link, &all->list)
        tb_remote_subscribers_tell_held(FOLLOWER_OF(link));
}
