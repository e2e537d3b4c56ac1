/* The inbox carries people's messages to the agent, and the agent's answers back to them.
 *
 * Messages come from the sidecar's socket or from chat channels. They are delivered in order to the
 * agent that has subscribed, one at a time in each conversation, and only while the agent is not
 * busy there. A delivered message begins a task: the turns that the agent runs for it, up to an
 * answer that calls no tool. The inbox watches all turns, tells a message's owner what the model
 * says in that message's task, and ends the task if the agent fails, leaves or stays silent.
 *
 * A message is for one client. Only that client's agents get it, and only its turns work on it.
 * Conversations go by their ids here (history/layout.h).
 *
 * An agent may hold more messages than it works on. The others only wait: they have no deadline,
 * and what becomes of the agent is not held against them.
 *
 * A task can be cancelled. It then ends at once, and cancellations.h sees to the rest.
 *
 * This file keeps nothing on disk. channels.h builds on it for chat messages, which outlast a
 * restart. */
#pragma once

#include "history/shortfall.h"
#include "inbox/cancellations.h"
#include "inbox/watchers.h"
#include "turn/turn.h"

#define TB_INBOX_MESSAGES_MAX 1024
#define TB_INBOX_BYTES_MAX (256 * TB_MIB)
/* One message, as JSON. A runtime sends it on in a frame of 16 MiB. */
#define TB_INBOX_MESSAGE_MAX (15 * TB_MIB)
#define TB_SUBSCRIPTION_ID_MAX 64 /* The name by which an agent ends its subscription. */
/* How long an agent has to try again after a turn was refused, cancelled or repaired, or after the
 * wait for an error that may pass. */
#define TB_RETRY_GRACE (5 * TB_SECOND)

typedef struct tb_inbox tb_inbox_t;
typedef struct tb_inbox_message tb_inbox_message_t;

/* ---- Agents ---- */

/* An agent that takes messages, as part of the front end's own object. */
typedef struct tb_subscriber tb_subscriber_t;
struct tb_subscriber {
    void (*deliver)(tb_subscriber_t *subscriber, tb_inbox_message_t *message);
    void (*cancel)(tb_subscriber_t *subscriber, const tb_id_t *message_id); /* Optional. */
    char client[TB_CLIENT_NAME_SIZE]; /* Empty means "default". */
    bool keeps_chats_apart;           /* Otherwise all messages share the default conversation. */
    bool is_busy;    /* The front end is working for the agent, perhaps between two turns. */
    bool is_leaving; /* It gets no further message, and those that wait go to the next agent. */
    bool retries;    /* The agent waits out errors that may pass, as history/retry.h says. */

    /* Only the inbox uses these. */
    tb_link_t link;
    uint64_t number;
};

/* A client's first subscriber gets its messages, and the others wait for it to leave. */
void tb_inbox_subscribe(tb_inbox_t *inbox, tb_subscriber_t *subscriber);
void tb_inbox_unsubscribe(tb_inbox_t *inbox, tb_subscriber_t *subscriber);
/* That agent or, if `subscriber` is NULL, the server is about to stop because it was told to. */
void tb_inbox_note_clean_stop(const tb_inbox_t *inbox, const tb_subscriber_t *subscriber);
/* For an agent that says, as it subscribes, that it is still running tools in that conversation. */
void tb_inbox_reserve(tb_inbox_t *inbox, const tb_subscriber_t *subscriber,
                      const char *conversation);
/* For an agent that got the message with this id from the replica that ran the inbox before. */
void tb_inbox_note_delivered(tb_inbox_t *inbox, tb_subscriber_t *subscriber, tb_str_t message_id);
/* Whether a message that was delivered to `subscriber` still waits for its answer. */
bool tb_inbox_waits_for(const tb_inbox_t *inbox, const tb_subscriber_t *subscriber);
/* The error with which a task fails if its agent gives up after this refusal. Borrows `cause`. */
tb_turn_error_t tb_inbox_refusal_error(tb_status_t status, const char *cause);
/* Reports an agent's request that the front end itself has refused. */
void tb_inbox_request_refused(tb_inbox_t *inbox, const tb_request_t *request, tb_status_t status,
                              const char *cause);

/* ---- Messages ---- */

typedef enum {
    TB_TASK_DONE,
    TB_TASK_FAILED,    /* A turn failed, and the agent did not try again. */
    TB_TASK_ABANDONED, /* The agent left, or was silent for inbox.timeout. */
    TB_TASK_CANCELLED, /* Also if the message had not been delivered. */
} tb_task_end_t;

typedef struct {
    void (*delivered)(tb_inbox_message_t *message);
    /* These two are not called for the router's turns. `text` is optional, and is not called for a
     * replay. */
    void (*text)(tb_inbox_message_t *message, tb_str_t text);
    void (*answered)(tb_inbox_message_t *message, const tb_record_t *answer, bool is_replay);
    /* Must withdraw the message or, unless it is cancelled, put it back. There is an `error` unless
     * the task is done. */
    void (*ended)(tb_inbox_message_t *message, tb_task_end_t end, const tb_turn_error_t *error);
    /* Optional. The message is next in its conversation. Returns false while `msg` is not in
     * memory, and is then asked again at each tick. */
    bool (*prepare)(tb_inbox_message_t *message);
    /* These two are optional. The agent has begun to work on the message, which happens at most
     * once for each delivery; and that work is about to be cut off by a clean stop. */
    void (*began)(tb_inbox_message_t *message);
    void (*interrupted)(tb_inbox_message_t *message);
} tb_inbox_message_handlers_t;

/* Part of its owner's object, with all that it points to. */
struct tb_inbox_message {
    const tb_inbox_message_handlers_t *handlers;
    tb_id_t id;
    tb_message_t msg;
    size_t size; /* About that of its content as JSON, once it is complete. */

    /* The owner may change these while the message is in the inbox. */
    bool is_incomplete; /* It is not delivered, and holds up the messages behind it. */
    bool is_parked;     /* It is not delivered, and holds up nothing. */
    bool is_repeat;     /* It has been delivered before, so its text may be in the history. */

    /* These are optional. */
    char
        client[TB_CLIENT_NAME_SIZE]; /* May change while no agent has the message or works on it. */
    tb_str_t sender;
    char own_conversation[TB_CONVERSATION_NAME_MAX +
                          1];  /* Name for an agent that keeps chats apart. */
    char model[TB_NAME_SIZE];  /* For the first turn, if that names no model. */
    tb_subscriber_t *stand_in; /* Gets the message if no agent subscribes. */

    /* The inbox sets these, for the `ended` handler. */
    bool has_had_text;        /* An answer has had text. The owner restores this after a restart. */
    tb_shortfall_t shortfall; /* Of a task that is done. */

    /* Where an agent last had it, or empty. The inbox sets this, and the owner restores it. */
    char conversation[TB_CONVERSATION_SIZE];
    struct tb_task *task; /* Set by the inbox while the message is in it. */
};

/* The part of max_memory_mib for each of these: large messages on their way to the disk, those on
 * their way to an agent, and replies. One message may always be larger. */
size_t tb_inbox_memory_part(void);
bool tb_inbox_has_room(const tb_inbox_t *inbox, size_t size, tb_err_t *err);
/* Whether it has room for such a message, and that client has not used up its share. */
bool tb_inbox_is_within_share(const tb_inbox_t *inbox, tb_str_t client, size_t size);
/* Adds a message, or looks again at a message that has become complete. Returns true if the message
 * has been delivered, or would be if it were complete. */
bool tb_inbox_post(tb_inbox_t *inbox, tb_inbox_message_t *message);
/* Runs none of the message's callbacks. Accepts a message that is not in the inbox. */
void tb_inbox_withdraw(tb_inbox_message_t *message);
/* The message keeps its place, and will be delivered again. */
void tb_inbox_put_back(tb_inbox_message_t *message);

tb_str_t tb_inbox_message_client(const tb_inbox_message_t *message);
bool tb_inbox_message_is_posted(const tb_inbox_message_t *message);
bool tb_inbox_message_is_delivered(const tb_inbox_message_t *message);
const tb_subscriber_t *tb_inbox_message_recipient(const tb_inbox_message_t *message); /* Or NULL. */
/* A turn can name a message that is not delivered, if the agent got it before a restart. */
bool tb_inbox_message_has_open_turn(const tb_inbox_message_t *message);
/* The conversation of a message that is delivered. */
const char *tb_inbox_message_conversation(const tb_inbox_message_t *message);

/* ---- Cancelling and watching. `waiter` may be NULL, and may be called at once. ---- */

/* Ends the message's task, or takes the message out of the queue. */
void tb_inbox_cancel_message(tb_inbox_message_t *message, tb_cancel_waiter_t *waiter);
/* Ends the task that is delivered in the conversation. Messages that wait are not touched. */
void tb_inbox_cancel_delivered(tb_inbox_t *inbox, const char *conversation,
                               tb_cancel_waiter_t *waiter);
/* The same, and ends whatever else an agent is doing there. For a conversation with one agent,
 * whom the caller tells. `has_remote_calls` says that the front end has yet to log the results of
 * calls that it ran itself; they get the same short wait as an agent's. */
void tb_inbox_cancel_all(tb_inbox_t *inbox, const char *conversation, bool has_remote_calls,
                         tb_cancel_waiter_t *waiter);
void tb_inbox_watch(tb_inbox_t *inbox, tb_watcher_t *watcher);

/* ---- For the engine and the channels ---- */

/* Becomes the observer of `turns`. */
tb_inbox_t *tb_inbox_new(tb_host_t *host, tb_conversation_cache_t *conversations,
                         const tb_scheduler_t *scheduler, tb_turns_t *turns);
void tb_inbox_free(tb_inbox_t *inbox); /* Every message must have been withdrawn. */
/* The stored messages have all been posted again. Until then, a turn that names an unknown message
 * is refused, because its answer might belong in a chat. */
void tb_inbox_set_restored(tb_inbox_t *inbox);
/* While another replica may be running the inbox, nothing is delivered here. */
void tb_inbox_set_suspended(tb_inbox_t *inbox, bool is_suspended);
/* Takes back the messages of each client that may not work now. They wait, and nothing that becomes
 * of their open turns is held against them. */
void tb_inbox_stop_paused(tb_inbox_t *inbox);
/* Whether a message waits for the conversation, or a task or a tool loop is under way there. */
bool tb_inbox_uses(const tb_inbox_t *inbox, const char *conversation);
/* A chat's task there is over, so unless the inbox uses the conversation, it waits for a person. */
void tb_inbox_let_rest(const tb_inbox_t *inbox, const char *conversation);
/* Cancels those messages and tasks, with the error TB_ERASED_CODE. */
void tb_inbox_end_erased_tasks(tb_inbox_t *inbox, const char *conversation);
bool tb_inbox_is_cancelling(const tb_inbox_t *inbox, const char *conversation);
/* The two halves of the inbox's tick. */
void tb_inbox_end_overdue_tasks(tb_inbox_t *inbox);
void tb_inbox_deliver(tb_inbox_t *inbox);
