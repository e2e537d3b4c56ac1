/* The Channel Job connects one bot on a chat platform (Discord or Slack) to the controller. It is
 * the only process that reads the bot's token.
 *
 * job.c watches the credential directory (bot.h), keeps a gRPC stream open to the controller, and
 * starts the platform's driver (platform.h) once the controller has answered. The driver puts each
 * person's message in the incoming queue (incoming.h), which downloads the images and sends the
 * message until the controller acknowledges it. Replies come back on the same stream and wait in
 * the outgoing queue (outgoing.h) until the driver has posted them. */
#pragma once

#include "channel/platform.h"
#include "grpc/wire.h"
#include "job/run.h"

tb_job_run_t tb_channel_job_run;

/* ---- For the queues and downloads ---- */

const tb_bot_t *tb_channel_job_bot(void);
const tb_platform_driver_t *tb_channel_job_driver(void); /* NULL while the platform is stopped. */
/* Sends `message` to the controller, or drops the message if there is no stream. */
void tb_channel_job_send(const Pb__ChannelInbound *message);
/* False while the Job lets its posts come to an end, or the controller cannot be told of them. */
bool tb_channel_job_may_post(const tb_reply_part_t *part);
/* In a shutdown or a handover, takes the next step if no post is in progress. */
void tb_channel_job_continue_leaving(void);
