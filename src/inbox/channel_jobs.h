/* The inbox's end of each channel's Job: its stream, if it has one, and the acknowledgements that
 * wait to go down that stream. The scheduler decides when a Job is started or replaced.
 *
 * A stream that has to end while its Job may be posting is handed over: it stays open until the Job
 * has reported those posts, so that the next stream goes on exactly where that one stopped. */
#pragma once

#include "inbox/channel_stream.h"
#include "inbox/file.h"

#define TB_HANDOVER_LIMIT (4 * TB_SECOND)

typedef struct tb_channel_jobs tb_channel_jobs_t;
/* Lasts from one Job of a channel to the next, until the channel changes. */
typedef struct tb_channel_job tb_channel_job_t;

/* Becomes the scheduler's owner of Channel Jobs. */
tb_channel_jobs_t *tb_channel_jobs_new(tb_host_t *host, tb_scheduler_t *scheduler,
                                       const tb_inbox_file_t *file);
void tb_channel_jobs_free(tb_channel_jobs_t *jobs);
/* NULL if the channel has no Job. */
tb_channel_job_t *tb_channel_jobs_find(const tb_channel_jobs_t *jobs, tb_str_t channel);
/* Makes `stream` its Job's stream, in place of any other. Or refuses it, and fills `err`. */
tb_status_t tb_channel_jobs_connect(tb_channel_jobs_t *jobs, tb_str_t platform, tb_str_t channel,
                                    tb_str_t job_id, tb_channel_stream_t *stream, tb_err_t *err);
/* Sends the acknowledgements whose changes have been synced. */
void tb_channel_jobs_send_acks(const tb_channel_jobs_t *jobs);
/* Hands over every stream that can be, and lets no further stream in. */
void tb_channel_jobs_stop(tb_channel_jobs_t *jobs);
/* Whether a stream of that channel, or of any if `channel` is NULL, is being handed over. */
bool tb_channel_jobs_are_handing_over(const tb_channel_jobs_t *jobs, const char *channel);
void tb_channel_jobs_end_overdue_handovers(tb_channel_jobs_t *jobs);
void tb_channel_jobs_end_all_handovers(tb_channel_jobs_t *jobs);

const char *tb_channel_job_name(const tb_channel_job_t *job);
/* NULL if the Job is not connected. Accepts NULL. */
tb_channel_stream_t *tb_channel_job_stream(const tb_channel_job_t *job);
/* A number that no other connection of any Job has had. */
uint64_t tb_channel_job_connection(const tb_channel_job_t *job);
/* Does not call the stream's `close`. May free `job`. */
void tb_channel_job_disconnect(tb_channel_job_t *job);
/* Acknowledges a message, once all that has changed so far is on disk. */
void tb_channel_job_ack(tb_channel_job_t *job, tb_message_ref_t ref);

/* Whether the Job says that it is connected to its platform. Accepts NULL. */
bool tb_channel_job_is_online(const tb_channel_job_t *job);
void tb_channel_job_report(tb_channel_job_t *job, bool is_online, tb_str_t error);

typedef struct {
    uint64_t accepted, ignored, refused; /* Messages. */
    uint64_t posted, unpostable;         /* Replies. */
} tb_channel_totals_t;

/* The caller may add to them. */
tb_channel_totals_t *tb_channel_job_totals(tb_channel_job_t *job);
