/* What the leader (leader.h) keeps for each replica's proxy, its own among them: a stand-in for
 * each subscriber and each open turn, and the requests that await their answer. */
#pragma once

#include "inbox/channels.h"
#include "inbox/transport.h"

typedef struct {
    tb_inbox_t *inbox;
    tb_channels_t *channels;
    tb_inbox_transport_t *transport;
    tb_id_t epoch;
    tb_list_t list;
} tb_followers_t;

void tb_followers_receive(tb_followers_t *all, tb_replica_address_t from, const tb_json_t *json);
/* Sends the answers that have waited for the inbox's writes. */
void tb_followers_tick(tb_followers_t *all);
/* The messages that their agents had are delivered again, and this is not held against them. */
void tb_followers_drop(tb_followers_t *all, tb_replica_address_t address);
void tb_followers_drop_all(tb_followers_t *all);
bool tb_followers_have_successor(const tb_followers_t *all);
/* Before a handover, so that the next leader does not send an agent what it has already. */
void tb_followers_tell_held_messages(tb_followers_t *all);

/* ---- For remote_subscribers.c and remote_turns.c ---- */

typedef struct {
    tb_link_t link;
    tb_followers_t *all;
    tb_replica_address_t address;
    bool can_lead;
    tb_list_t subscribers, turns, requests;
} tb_follower_t;

tb_buf_t *tb_follower_begin_message(const tb_follower_t *follower, const char *type,
                                    uint64_t number);
void tb_follower_send_message(const tb_follower_t *follower);

void tb_remote_subscriber_add(tb_follower_t *follower, const tb_json_t *json);
void tb_remote_subscriber_note_leaving(tb_follower_t *follower, const tb_json_t *json);
void tb_remote_subscriber_remove(tb_follower_t *follower, const tb_json_t *json);
/* Ends the follower's subscriptions that have this client and id. */
void tb_remote_subscribers_end(tb_follower_t *follower, tb_str_t client, tb_str_t id);
void tb_remote_subscribers_tick(tb_follower_t *follower);
void tb_remote_subscribers_tell_held(const tb_follower_t *follower);
void tb_remote_subscribers_drop(tb_follower_t *follower);

void tb_remote_turn_open(tb_follower_t *follower, const tb_json_t *json);
void tb_remote_turn_end(tb_follower_t *follower, const tb_json_t *json);
void tb_remote_turns_drop(tb_follower_t *follower);
