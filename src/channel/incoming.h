/* The queue of people's messages that the controller has not acknowledged yet. Platforms add to the
 * queue with tb_incoming_offer, which platform.h declares. */
#pragma once

#include "channel/platform.h"

/* Sends every queued message again. Call this when a new stream to the controller opens. */
void tb_incoming_resend_all(void);
/* Removes a message that the controller has acknowledged, and tells the platform. */
void tb_incoming_acked(tb_message_ref_t ref);
/* Replaces each attachment that is not downloaded yet with a note. Call this when the platform has
 * been stopped. */
void tb_incoming_abandon_downloads(void);
void tb_incoming_limit_memory(uint32_t max_memory_mib); /* Before the first offer. */
void tb_incoming_free(void);
