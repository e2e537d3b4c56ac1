/* The interface between the Channel Job and a platform driver. A driver only speaks its
 * platform's protocol; the Job keeps the queues, the order of messages and the stream to the
 * controller. A process runs one driver, so a driver may keep its state in static variables. */
#pragma once

#include "channel/rest.h"
#include "core/list.h"
#include "core/log.h"
#include "inbox/message_ref.h"

typedef enum {
    TB_POSTED,
    TB_POST_RETRY, /* Try again after `wait`, or with backoff if `wait` is 0. */
    /* The error is not in the platform's format, so it may come from a proxy. The post is tried
     * a limited number of times. */
    TB_POST_UNKNOWN_ERROR,
    /* The call failed, but the post may exist. The part is tried `uncertain_tries_max` times, and
     * then the reply goes on with its next part. */
    TB_POST_UNCERTAIN,
    TB_POST_REJECTED,
    TB_POST_TEXT_BLOCKED, /* Rejected for what it says, so the chat can still be told of that. */
} tb_post_outcome_t;

/* A reply that is too long for one platform message is posted in several parts. */
typedef struct tb_reply_part tb_reply_part_t;
struct tb_reply_part {
    tb_message_ref_t ref; /* The message that the reply answers. */
    tb_str_t text;
    size_t number; /* From 0. */
    tb_id_t id;    /* Stays the same when the part is posted again, even by another Job. */
    unsigned format_failures; /* For the driver to count. It is 0 for each new part. */
    unsigned uncertain_tries; /* How many tries of this part ended in TB_POST_UNCERTAIN. */
    /* The driver calls this once, possibly before `post` returns, unless the driver is stopped
     * first. */
    void (*done)(tb_reply_part_t *part, tb_post_outcome_t outcome, tb_ms_t wait, const char *cause);
};

typedef struct {
    tb_str_t url, name;
    tb_str_t lookup_id;   /* If set, the platform must be asked for the other members. */
    const char *obstacle; /* If set, the file is not fetched, and this lasting string says why. */
    /* These tell a file from a login page that comes in its place. */
    uint64_t size; /* As the platform states it. */
    bool is_page;  /* The platform gives it as a web page, whose size is not the stated one. */
} tb_attachment_t;

typedef struct {
    const char *default_base_url;
    /* The platform's domains, each with its subdomains, trusted over TLS only. Ends with NULL. */
    const char *const *hosts;
    /* The Authorization scheme for downloading attachments, or NULL if downloads need no token. */
    const char *file_auth_scheme;
    /* The token is sent only to download URLs whose path starts with this prefix. */
    const char *file_path_prefix;
    /* The cause and the remedy if the token does not open a file. Set with `file_auth_scheme`. */
    const char *file_denied;
    /* The length limit of a message, as the sum of `char_length` over its characters. */
    size_t part_length_max;
    size_t (*char_length)(uint32_t code);
    unsigned uncertain_tries_max; /* See TB_POST_UNCERTAIN. */

    /* `start` is called once the controller has answered. `bot` is valid until `stop`, which
     * cancels every request, timer and socket without running their callbacks. */
    void (*start)(const tb_bot_t *bot);
    void (*stop)(void);
    /* Optional. Called when the controller has stored the message, or has decided to ignore it. */
    void (*acked)(tb_message_ref_t ref);
    /* Shows or hides the sign that the agent is working on a message. If the stream to the
     * controller breaks, the Job hides every sign. */
    void (*working)(tb_message_ref_t ref, bool is_working);
    /* Each chat has at most one post in progress. `part` is valid until its `done` is called. */
    void (*post)(tb_reply_part_t *part);
    /* For a driver that sets `lookup_id`. The first starts a call with `call`'s `done` and `ctx`.
     * The second replaces `file` by what the reply says, with strings from `pool`, or sets its
     * `obstacle`; it returns false if the call is worth another try. */
    void (*look_up_file)(tb_str_t lookup_id, tb_rest_call_t call);
    bool (*read_file_info)(tb_pool_t *pool, const tb_rest_reply_t *reply, tb_attachment_t *file);
} tb_platform_driver_t;

extern const tb_platform_driver_t *const tb_platform_drivers[]; /* Indexed by tb_platform_t. */

/* ---- Functions for drivers. None of them calls back into the driver. ---- */

#define TB_ATTACHMENTS_MAX 10

typedef struct {
    tb_message_ref_t ref;
    tb_str_t sender;
    tb_str_t text;
    tb_attachment_t attachments[TB_ATTACHMENTS_MAX];
    size_t attachment_count; /* Also counts those for which there was no room. */
} tb_platform_message_t;

/* Copies a person's message into the incoming queue. The queue downloads the files, and sends
 * the message to the controller, in its chat's order, until it is acknowledged. A duplicate of a
 * queued message is dropped. A message with no text and no attachment only records how far the
 * chat has been read. Returns false, without queueing the message, if the queue is full. */
bool tb_incoming_offer(const tb_platform_message_t *message);
bool tb_incoming_has_room(void);

/* A message's id is a number that grows with time, on both platforms. */
bool tb_message_id_is_newer(tb_str_t id, const char *than);

bool tb_channel_allows_sender(tb_str_t sender); /* False if the controller ignores this sender. */
bool tb_channel_has_allow_from(void);
/* The newest message of each chat that the controller knew when the stream last opened. The list
 * is valid until control returns to the event loop. */
const tb_message_ref_t *tb_channel_known_chats(size_t *count);
/* False while there is no stream, when no message can be acknowledged. */
bool tb_channel_has_controller(void);
void tb_channel_set_online(bool is_online);
/* Reports an error that only the operator can fix. The driver is stopped later, from the event
 * loop, and is started again only when the credential directory changes. Tokens are removed from
 * the text. */
TB_PRINTF(1) void tb_channel_give_up(const char *format, ...);
