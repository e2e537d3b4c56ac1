/* The content of channel messages: text, images and PDFs.
 *
 * Small content stays in memory. Large content leaves memory once it is on disk, and is fetched
 * when its message is next for an agent. It then needs a grant. Grants are limited to
 * tb_inbox_memory_part, which also bounds what waits in the agents' connections. */
#pragma once

#include "core/memory_account.h"
#include "inbox/file.h"
#include "inbox/inbox.h"

/* What all contents share. Starts as zeros, except for the first two. */
typedef struct {
    tb_host_t *host;
    const tb_inbox_file_t *file;
    tb_shares_t grants; /* In bytes, by client. */
} tb_contents_t;

/* Part of its message's object. It keeps `msg` of that message up to date. */
typedef struct {
    tb_contents_t *all;
    tb_inbox_message_t *message;
    tb_pool_t *pool; /* NULL while the content is only on disk. */
    tb_memory_share_t memory;
    tb_holding_t grant;
    bool is_fetching;
    bool is_wanted; /* tb_content_prepare was called since the last review. */
} tb_content_t;

void tb_content_init(tb_content_t *content, tb_contents_t *all, tb_inbox_message_t *message);
/* Copies the blocks of `msg`, and repairs those that a turn would refuse. */
void tb_content_set(tb_content_t *content, const tb_message_t *msg);
/* Returns true if the content is in memory and may be delivered. Otherwise it is fetched as soon as
 * there is room, and the engine is woken. */
bool tb_content_prepare(tb_content_t *content);
/* Called before each tick's deliveries. Large content leaves memory unless it is needed, or its
 * message was about to be delivered. */
void tb_content_review(tb_content_t *content, bool is_needed);
void tb_content_free(tb_content_t *content);
