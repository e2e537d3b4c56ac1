/* The fixed limits of a turn. tightbeam(8) lists them. */
#pragma once

#include "core/clock.h"
#include "core/mem.h"

#define TB_REQUEST_MAX (64 * TB_MIB)      /* One message from an agent or a Job. */
#define TB_ASSIGNMENT_MAX (1024 * TB_MIB) /* More than the window and three requests can make. */
#define TB_ANSWER_MAX (16 * TB_MIB)       /* Its text, calls and provider state together. */
#define TB_IMAGE_MAX (20 * TB_MIB)
#define TB_MESSAGES_MAX 10000 /* In one request. */
#define TB_BLOCKS_MAX 10000   /* In one message. */
#define TB_CALLS_MAX 1024     /* In one message. */
#define TB_TOOLS_MAX 1024
#define TB_LABEL_MAX 1024 /* An id, or the name of a tool or an agent. */
#define TB_ERROR_TEXT_MAX 4096
#define TB_REQUEST_IDS_KEPT 1000         /* For each conversation. */
#define TB_OPEN_BYTES_MAX (512 * TB_MIB) /* The requests of all open turns together. */
#define TB_IDLE_CONVERSATIONS_MAX 1024   /* In memory. */
#define TB_ASSIGNMENTS_MAX 3             /* For one turn, if no Job claims it. */
#define TB_RETRIES_MAX 16 /* By our own agents, of a turn whose fault has been mended. */

#define TB_INBOX_MESSAGES_MAX 1024 /* In the inbox. */
#define TB_INBOX_BYTES_MAX (256 * TB_MIB)
#define TB_INBOX_MESSAGE_MAX                                                                       \
    (15 * TB_MIB)               /* As JSON. A runtime sends it on in a frame of 16 MiB. */
#define TB_CHAT_WAITING_MAX 100 /* That wait in one chat. */
#define TB_TASKS_MAX 256        /* At one time. */
#define TB_DELIVERIES_MAX 3
#define TB_REPLIES_MAX 4096 /* Unsent, in one channel. Past these three, no message is taken. */
#define TB_REPLY_BYTES_MAX (64 * TB_MIB)
#define TB_UNSTORED_MAX 4096
#define TB_SEEN_MAX 10000 /* Messages that are known when they come again. */
#define TB_CHATS_MAX 1024 /* Chats that can be caught up on. */
#define TB_ORPHANS_KEPT (7 * TB_DAY)
#define TB_RETRY_GRACE (5 * TB_SECOND)   /* For an agent to try a letter's turn again. */
#define TB_REPLIES_GRACE (4 * TB_SECOND) /* For replies, after the last turn of a drain. */

/* What every provider takes in one request. Past these the window moves. */
#define TB_WINDOW_BYTES_MAX 28000000 /* 32 MB, less a margin. */
#define TB_WINDOW_IMAGES_MAX 100
#define TB_WINDOW_MESSAGES_MAX 50000
