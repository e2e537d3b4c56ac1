/* A connection that carries frames: a big-endian u32 length, and that many bytes. No handler runs
 * from inside a function of this file, and a handler may close any connection. */
#pragma once

#include "core/clock.h"
#include "core/mem.h"
#include "core/str.h"

#define TB_FRAME_MAX (16 * TB_MIB)        /* What the daemon takes, as the original's clients do. */
#define TB_REPLY_FRAME_MAX (128 * TB_MIB) /* More than the longest answer makes. */

typedef struct tb_frames tb_frames_t;

typedef enum {
    TB_FRAMES_CLOSED, /* By the peer, perhaps in the middle of a frame. */
    TB_FRAMES_TOO_LONG,
    TB_FRAMES_TOO_SLOW, /* A frame that had begun, or was expected, took more than a minute. */
    TB_FRAMES_UNREAD,   /* The peer has left more than 64 MiB unread. */
} tb_frames_end_t;

typedef struct {
    void (*frame)(void *ctx, tb_str_t bytes); /* Borrowed for the call. */
    /* Once. Nothing more is read, and the owner closes the connection. */
    void (*ended)(void *ctx, tb_frames_end_t end);
} tb_frames_handlers_t;

/* Takes over `fd`. `handlers` must outlive the connection. */
tb_frames_t *tb_frames_open(int fd, size_t frame_max, const tb_frames_handlers_t *handlers,
                            void *ctx);
/* While it is paused, frames wait; a peer that has gone altogether is still noticed. */
void tb_frames_pause(tb_frames_t *frames, bool is_paused);
void tb_frames_expect(tb_frames_t *frames); /* Starts the minute for the next frame now. */
/* Frames that are sent in one round of the loop leave together. Accepts NULL. */
void tb_frames_send(tb_frames_t *frames, tb_str_t bytes);
/* What has been sent still has a minute to leave, if the loop runs. Accepts NULL. */
void tb_frames_close(tb_frames_t *frames);
/* Outside the loop, once all are closed: gives what has been sent 2 s to leave. */
void tb_frames_finish(void);
size_t tb_frames_count(void); /* Of the connections that hold a descriptor. */
