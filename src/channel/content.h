/* Collects what a message holds besides the text that its sender typed: forwarded messages, link
 * previews, tables, polls and files. All but the files becomes text for the model. */
#pragma once

#include "channel/platform.h"

#define TB_CONTENT_TEXT_MAX (64 * TB_KIB)

/* Starts as {0}. The attachments are borrowed. */
typedef struct {
    tb_buf_t text;
    bool is_cut; /* Text was dropped at TB_CONTENT_TEXT_MAX. */
    tb_attachment_t attachments[TB_ATTACHMENTS_MAX];
    size_t attachment_count; /* Also counts those for which there was no room. */
} tb_content_t;

void tb_content_add(tb_content_t *content, tb_str_t text);
void tb_content_end_line(tb_content_t *content); /* Does nothing at the start of a line. */
/* Adds `text` between `before` and `after`, on a line of its own, unless `text` is empty. */
void tb_content_add_line(tb_content_t *content, const char *before, tb_str_t text,
                         const char *after);
/* Adds a line of our own, such as "[Forwarded message]". */
void tb_content_add_note(tb_content_t *content, const char *note);
void tb_content_attach(tb_content_t *content, tb_attachment_t attachment);

/* The start and the end of `text`, or all of it if it is short. A question is often at the end. */
tb_str_t tb_content_excerpt(tb_pool_t *pool, tb_str_t text);
/* Adds an excerpt of the bot's own post that the message answers. */
void tb_content_add_own_quote(tb_content_t *content, tb_str_t excerpt);
/* Whether the sender typed only a command, such as "!stop". A quote would make it a plain text. */
bool tb_content_is_command(tb_str_t typed, const char *mention);

/* Frees `content`, and sets the message's attachments and its text, which is allocated from `pool`.
 * The text is `typed` without a leading `mention`, and then what was collected. A message that
 * holds nothing gets a placeholder. */
void tb_content_finish(tb_content_t *content, tb_pool_t *pool, tb_str_t typed, const char *mention,
                       tb_platform_message_t *message);
