/* The channel messages whose tasks are not over. Each is stored, and is delivered through the inbox
 * once it is on disk. Each answer in its task becomes a reply. If the agent leaves or the server
 * stops, the message is delivered again, and the person is told if it fails too often. Only a
 * delivery whose work began, and was not cut off by a clean stop, counts towards that.
 *
 * A message is delivered to the client that its channel names at that time. */
#pragma once

#include "inbox/inbox.h"
#include "inbox/replies.h"

#define TB_CHAT_WAITING_MAX 100 /* Messages in one chat. */
#define TB_DELIVERIES_MAX 3     /* Those that count, of one message. */
/* With a database, how often a message's task may lose its leader. That is seldom the message's
 * fault, but one that crashes each leader in turn has to be given up too. */
#define TB_LOST_LEADERS_MAX 16

typedef struct tb_channel_messages tb_channel_messages_t;

typedef struct {
    tb_host_t *host;
    const tb_scheduler_t *scheduler;
    tb_turns_t *turns;
    tb_inbox_t *inbox;
    tb_inbox_file_t *file;
    const tb_channel_jobs_t *jobs;
    tb_replies_t *replies;
} tb_channel_messages_deps_t;

tb_channel_messages_t *tb_channel_messages_new(const tb_channel_messages_deps_t *deps);
void tb_channel_messages_free(tb_channel_messages_t *messages);
/* Only in memory. A responder's open turn goes on, so the next leader has its answer replayed. */
void tb_channel_messages_forget_all(tb_channel_messages_t *messages);
/* For an entry of the kind TB_STORED_MESSAGE, TB_STORED_PROGRESS or TB_STORED_AGENT. */
bool tb_channel_messages_restore(tb_channel_messages_t *messages, const tb_stored_entry_t *entry);
/* For an entry that was fetched. */
bool tb_channel_messages_take_content(tb_channel_messages_t *messages,
                                      const tb_stored_entry_t *entry);

/* Returns false, and tells the person why, if there is no room for the message. */
bool tb_channel_messages_add(tb_channel_messages_t *messages, const tb_id_t *id,
                             const tb_arrival_t *arrival, tb_str_t sender, const tb_message_t *msg);
bool tb_channel_messages_has(const tb_channel_messages_t *messages, const tb_id_t *id);
size_t tb_channel_messages_count(const tb_channel_messages_t *messages, const char *channel);
/* From now on, and after any restart, the client's messages wait for an agent instead of a
 * responder. */
void tb_channel_messages_expect_agent(tb_channel_messages_t *messages, tb_str_t client);
/* Tells a Job that has just connected which of its messages the agent is working on. */
void tb_channel_messages_show_work(const tb_channel_messages_t *messages, const char *channel);

/* Decides which of the waiting messages may be delivered, and drops those that never will be. */
void tb_channel_messages_review(tb_channel_messages_t *messages);
void tb_channel_messages_run_responders(tb_channel_messages_t *messages);
