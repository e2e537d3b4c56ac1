/* The queue of replies to post. Each reply is split into parts that fit the platform. The replies
 * of one chat are posted in order, and the controller is told of each part and of each reply's
 * result. */
#pragma once

#include "grpc/wire.h"

/* A reply whose id is already known is not posted a second time. */
void tb_outgoing_add(const Pb__ChannelSend *send);
/* Call this on a new stream. Another Job may have gone on with the open replies meanwhile, so each
 * waits until the controller has sent it again. */
void tb_outgoing_await_resending(void);
/* Schedules the posting of every reply that is ready. */
void tb_outgoing_resume(void);
/* Call this when the platform has been stopped: the posts in progress will be made again. */
void tb_outgoing_suspend(void);
/* True while a post is in progress, or a partly posted reply may go on. */
bool tb_outgoing_is_posting(void);
void tb_outgoing_free(void);
