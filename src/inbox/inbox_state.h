/* What the files behind inbox.h share. Nothing else includes this.
 *
 *   inbox.c        the queue, the subscribers, and which message is delivered next
 *   task.c         when a task begins, how long it may wait, and its end
 *   task_turns.c   what each turn means for its task
 *   task_cancel.c  cancelling, also for an erasure
 *   remote_*.c     subscribers and turns that are known only by replica messages (followers.h) */
#pragma once

#include "history/retry.h"
#include "inbox/inbox.h"
#include "inbox/tool_loops.h"
#include "turn/erasing.h"

struct tb_inbox {
    tb_host_t *host;
    const tb_scheduler_t *scheduler;
    const tb_turns_t *turns;
    tb_conversation_cache_t *conversations;
    tb_tool_loops_t *tool_loops;
    tb_list_t tasks; /* In the order in which their messages were posted. */
    size_t count, bytes;
    tb_list_t subscribers, watchers;
    tb_list_t agents_turns; /* Those that are open. */
    tb_cancellations_t *cancellations;
    uint64_t last_subscriber_number;
    bool is_restored, is_suspended;
};

/* A message's place in the inbox, and how far the agent has got with it. */
typedef struct tb_task {
    tb_link_t link;
    tb_inbox_t *inbox;
    tb_inbox_message_t *message;
    tb_subscriber_t *recipient;              /* NULL until the message is delivered. */
    char conversation[TB_CONVERSATION_SIZE]; /* In which it is delivered. */
    tb_list_t open_turns;
    bool has_begun; /* Until then a delivered message waits for the agent, with no deadline. */
    bool has_had_turn;
    uint64_t turn_count;
    bool has_chosen_model; /* A turn that is not the router's has settled the model. */
    tb_ms_t deadline;      /* For the agent's next turn. */
    /* The task fails with this error at its deadline, unless the agent tries again. */
    bool has_last_error;
    bool is_last_error_ours; /* It is then delivered again instead, and this does not count. */
    tb_turn_error_t last_error;
    tb_err_t last_error_text;
    tb_retries_t retries; /* Counted as the agent counts them, to know which error is the last. */
} tb_task_t;

typedef struct tb_remote_turn tb_remote_turn_t;

/* What the inbox remembers of each open turn. */
typedef struct {
    tb_link_t link, inbox_link;
    tb_inbox_t *inbox;
    tb_turn_t *const *turn;   /* NULL if it is remote. */
    tb_remote_turn_t *remote; /* Set if a proxy has opened it. */
    tb_turn_purpose_t purpose;
    tb_task_t *task; /* NULL if the turn works on no message. */
    char conversation[TB_CONVERSATION_SIZE];
    uint64_t number_in_task;
    bool has_new_message, takes_messages_model;
    bool asks_router, names_message, finishes;
    bool is_cancelled; /* Or, if it finishes, it is that of a cancelled task. */
    bool has_had_text;
    /* It finishes with only errors for results, as an agent does at its limit on rounds. */
    bool gives_up;
    bool has_shown_text; /* The message's owner has been given a piece of the answer. */
} tb_watched_turn_t;

#define TB_TASK_OF(each) TB_OWNER(each, tb_task_t, link)

/* ---- inbox.c ---- */

tb_ms_t tb_inbox_timeout(const tb_inbox_t *inbox);
void tb_inbox_deliver_soon(const tb_inbox_t *inbox);
tb_subscriber_t *tb_inbox_first_subscriber(const tb_inbox_t *inbox, tb_str_t client);
bool tb_inbox_client_is_paused(const tb_inbox_t *inbox, tb_str_t client); /* Or removed. */

/* ---- task.c ---- */

/* The task that a turn works on, or NULL. A turn with `reply_to` works only on that message, even
 * if its task is over. Any other turn works on the message that is delivered in its conversation.
 * To a turn, another client's message does not exist. */
tb_task_t *tb_task_find(const tb_inbox_t *inbox, tb_str_t client, tb_str_t reply_to,
                        tb_str_t conversation);
/* Does nothing unless the message is delivered, and has been waiting for the agent. */
void tb_task_begin(tb_task_t *task);
/* An agent that has messages and is at work on none is taken to have begun the oldest. So one that
 * hangs, or dies of a message before its first turn, still gets that message reported. */
void tb_task_begin_oldest_if_idle(const tb_inbox_t *inbox, const tb_subscriber_t *subscriber);
void tb_task_await_turn(tb_task_t *task, tb_ms_t wait);
void tb_task_await_retry(tb_task_t *task, tb_turn_error_t error, tb_ms_t wait);
void tb_task_detach_turn(tb_watched_turn_t *turn);
/* These two may free the task. */
void tb_task_end(const tb_task_t *task, tb_task_end_t end, const tb_turn_error_t *error);
void tb_task_abandon(const tb_task_t *task, const char *cause);

/* ---- task_turns.c ---- */

void tb_inbox_observe_turns(tb_inbox_t *inbox, tb_turns_t *turns);

/* What the inbox needs to know of a turn's request. */
typedef struct {
    tb_turn_purpose_t purpose;
    tb_str_t client, reply_to;
    const char *conversation;
    bool finishes, names_router, has_only_failed_results;
} tb_opening_turn_t;

/* Sets `watched`, or refuses the turn and fills `err`. */
tb_status_t tb_inbox_watch_turn(tb_inbox_t *inbox, const tb_opening_turn_t *info,
                                tb_watched_turn_t **watched, tb_err_t *err);
/* Each of these three frees the turn. */
void tb_watched_turn_end(tb_watched_turn_t *turn, const tb_turn_result_t *result);
void tb_watched_turn_refuse(tb_watched_turn_t *turn, tb_turn_error_t error);
/* Its replica has gone, or could not go on with it. An answer may be in the log all the same. */
void tb_watched_turn_interrupt(tb_watched_turn_t *turn);

/* ---- remote_turns.c ---- */

void tb_remote_turn_cancel(const tb_remote_turn_t *remote);
