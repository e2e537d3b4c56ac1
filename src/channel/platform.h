/* A chat platform. It only speaks its platform: the Job keeps the queues, the order and the stream
 * to the controller. A process runs one, so its state may be static. */
#pragma once

#include "channel/bot.h"
#include "core/list.h"
#include "core/log.h"
#include "inbox/message_ref.h"

typedef enum {
    TB_POSTED,
    TB_POST_LATER,  /* It is tried again after the wait, or else with backoff. */
    TB_POST_UNSURE, /* Refused, but not in the platform's words. A few more tries are made. */
    TB_POST_NEVER,
} tb_post_outcome_t;

/* One message of a reply. */
typedef struct tb_part tb_part_t;
struct tb_part {
    tb_message_ref_t ref; /* The message that the reply answers. */
    tb_str_t text;
    size_t number; /* From 0. */
    tb_id_t id;    /* The same whenever this part is posted, also by another Job. */
    /* The platform calls it once, perhaps at once, unless it is stopped first. */
    void (*done)(tb_part_t *part, tb_post_outcome_t outcome, tb_ms_t wait, const char *cause);
};

typedef struct {
    const char *default_base_url;
    /* Its own hosts over TLS; each stands for its subdomains too. Ends with NULL. */
    const char *const *hosts;
    const char *file_authorization; /* Goes before the token to get an attachment; or NULL. */
    const char *file_path;          /* How the paths start that get it. */
    size_t part_max;                /* In the units of `weigh`. */
    size_t (*weigh)(uint32_t code);

    /* The controller has been reached. `bot` lasts until `stop`, which drops every call, timer and
     * socket, and runs no callback. */
    void (*start)(const tb_bot_t *bot);
    void (*stop)(void);
    /* Optional: the message is on disk, or will be ignored. */
    void (*acked)(tb_message_ref_t ref);
    /* A stream that breaks ends all work. */
    void (*working)(tb_message_ref_t ref, bool is_working);
    /* The parts of one chat come one at a time, and last until they are done. */
    void (*post)(tb_part_t *part);
} tb_chat_platform_t;

extern const tb_chat_platform_t *const tb_chat_platforms[]; /* By tb_platform_t. */

/* ---- What the Job offers a platform. None of these runs a callback of the platform's. ---- */

typedef struct {
    tb_str_t url, name;
} tb_attachment_t;

typedef struct {
    tb_message_ref_t ref;
    tb_str_t sender;
    tb_str_t text;
    const tb_attachment_t *attachments;
    size_t attachment_count;
} tb_post_in_t;

/* Copies a person's message, fetches its images, and offers it to the controller, in its chat's
 * order, until `acked`. A repeat of one that waits is dropped. With no text and no attachment it
 * only says that the chat has been read up to there. False if too many wait, and it was not taken.
 */
bool tb_incoming_offer(const tb_post_in_t *post);
bool tb_incoming_has_room(void);

/* A message's text without the `mention` at its start. It is not empty unless there are
 * attachments. */
tb_str_t tb_chat_text(tb_str_t text, const char *mention, bool has_attachments);
bool tb_chat_hears(tb_str_t sender); /* Else the controller will ignore that person. */
/* The newest message of each known chat, as the controller told when it was last reached. The list
 * is valid until the loop runs. */
const tb_message_ref_t *tb_chat_known_chats(size_t *count);
/* While it is false, nothing can be acknowledged. */
bool tb_chat_has_controller(void);
void tb_chat_set_online(bool is_online);
/* For what only the operator can mend. The platform is stopped, from the loop, and started again
 * only when the credential directory changes. Tokens are blanked in the text. */
TB_PRINTF(1) void tb_chat_give_up(const char *format, ...);
