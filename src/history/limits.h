/* The fixed limits of a turn that agents, the server and Jobs all have to know. A limit that only
 * one module enforces is in that module. tightbeam(8) lists them all. */
#pragma once

#include "core/clock.h"
#include "core/mem.h"

#define TB_REQUEST_MAX (64 * TB_MIB)         /* One message from an agent or a Job. */
#define TB_ASSIGNMENT_MAX (1024 * TB_MIB)    /* More than the window and three requests can make. */
#define TB_ANSWER_MAX (16 * TB_MIB)          /* Its text, calls and provider state together. */
#define TB_LOGGED_REASONING_MAX (4 * TB_MIB) /* Beyond what the provider state has. */
#define TB_IMAGE_MAX (20 * TB_MIB)
#define TB_DOCUMENT_MAX (20 * TB_MIB) /* A PDF or a text file. */
/* A chat message with more content than this waits on disk, and not in memory. */
#define TB_SMALL_CONTENT_MAX (4 * TB_KIB)
#define TB_MESSAGES_MAX 10000 /* In one request. */
#define TB_BLOCKS_MAX 10000   /* In one message. */
#define TB_CALLS_MAX 1024     /* In one message. */
#define TB_TOOLS_MAX 1024
#define TB_LABEL_MAX 1024 /* An id, or the name of a tool or an agent. */
#define TB_ERROR_TEXT_MAX 4096
/* How often our own agents resend one turn for each of these reasons: an error whose cause the
 * engine has fixed (such as too long a request), a temporary refusal, or a lost connection. */
#define TB_RETRIES_MAX 16
