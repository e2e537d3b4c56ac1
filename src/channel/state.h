/* Shared by the parts of the Channel Job: job.c has its life and the stream to the controller,
 * incoming.c people's messages, download.c their images, and outgoing.c the replies. */
#pragma once

#include "channel/platform.h"
#include "grpc/wire.h"

typedef struct {
    tb_bot_t bot;
    const tb_chat_platform_t *platform; /* NULL unless it has been started. */
} tb_running_t;

extern tb_running_t tb_running;

/* job.c */
void tb_chat_tell(const Pb__ChannelInbound *message); /* Dropped while there is no stream. */
bool tb_chat_may_post(const tb_part_t *part);         /* At an exit, only the rest of a reply. */
void tb_chat_posts_changed(void);

/* incoming.c */
void tb_incoming_offer_all(void); /* To a new stream. */
void tb_incoming_acked(tb_message_ref_t ref);
void tb_incoming_abandon_downloads(void); /* The platform has been stopped. */
void tb_incoming_free(void);

/* download.c */
typedef struct tb_download tb_download_t;
/* `done` gets the image, or else why there is none; once, from the loop, unless it is cancelled. */
typedef void tb_download_done_t(void *ctx, const tb_block_t *image, const char *cause);
tb_download_t *tb_download_start(tb_str_t url, size_t size_max, tb_download_done_t *done,
                                 void *ctx);
void tb_download_cancel(tb_download_t *download); /* Accepts NULL. */

/* outgoing.c */
void tb_outgoing_add(const Pb__ChannelSend *send);
void tb_outgoing_resume(void);  /* The platform has been started. */
void tb_outgoing_suspend(void); /* It has been stopped. */
bool tb_outgoing_is_posting(void);
void tb_outgoing_free(void);
