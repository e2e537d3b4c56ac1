/* Replies on their way to a chat. A reply is stored first. It is then sent to its channel's Job,
 * and again on each new connection, until a Job says that it is done with the reply. A Job that
 * posts it in parts reports each of them, and the next Job goes on from there. */
#pragma once

#include "inbox/channel_jobs.h"

typedef struct tb_replies tb_replies_t;

tb_replies_t *tb_replies_new(tb_host_t *host, const tb_scheduler_t *scheduler,
                             tb_inbox_file_t *file, const tb_channel_jobs_t *jobs);
void tb_replies_free(tb_replies_t *replies);
void tb_replies_forget_all(tb_replies_t *replies); /* Only in memory. */
/* For an entry of the kind TB_STORED_REPLY or TB_STORED_POSTED. */
void tb_replies_restore(tb_replies_t *replies, const tb_stored_entry_t *entry);

/* `conversation` is the id of the one that the reply comes from, or is empty. */
void tb_replies_add(tb_replies_t *replies, const tb_arrival_t *arrival, tb_str_t conversation,
                    tb_str_t text);
bool tb_replies_have_any_of(const tb_replies_t *replies, const char *conversation);
/* A reply that a Job has been sent already may still be posted. */
void tb_replies_drop_all_of(tb_replies_t *replies, const char *conversation);
/* Sends the replies that can go now, and drops those that have expired. */
void tb_replies_send(tb_replies_t *replies);
void tb_replies_note_progress(tb_replies_t *replies, const tb_channel_job_t *job, tb_str_t id,
                              uint32_t posted_parts);
/* The Job has posted a reply; or, if there is an `error`, it never can. */
void tb_replies_confirm(tb_replies_t *replies, tb_channel_job_t *job, tb_str_t id, tb_str_t error);

size_t tb_replies_count(const tb_replies_t *replies, const char *channel);
/* True if so many replies wait that the channel should take no more messages for now. */
bool tb_replies_are_backlogged(const tb_replies_t *replies, const char *channel);
