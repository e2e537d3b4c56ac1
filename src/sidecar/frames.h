/* A connection that carries frames: a big-endian u32 length, and that many bytes. No handler runs
 * from inside a function of this file, and a handler may close any connection.
 *
 * Its buffers count in the memory account. A frame is not read until there is room for it. */
#pragma once

#include "core/clock.h"
#include "core/mem.h"
#include "core/str.h"

/* The largest frame that the daemon accepts. The Rust original's clients have the same limit. */
#define TB_FRAME_MAX (16 * TB_MIB)
#define TB_REPLY_FRAME_MAX (128 * TB_MIB) /* Large enough for the longest answer. */

typedef struct tb_frames tb_frames_t;

typedef enum {
    TB_FRAMES_CLOSED, /* The peer hung up, perhaps in the middle of a frame. */
    TB_FRAMES_TOO_LONG,
    TB_FRAMES_TOO_SLOW,  /* A frame that had begun, or was expected, took more than a minute. */
    TB_FRAMES_UNREAD,    /* The peer has left more than 64 MiB unread. */
    TB_FRAMES_NO_MEMORY, /* The memory account has no room for a frame. */
    TB_FRAMES_STALLED,   /* See net/stalls.h. */
} tb_frames_end_t;

typedef struct {
    void (*frame)(void *ctx, tb_str_t bytes); /* Borrowed for the call. */
    /* Called at most once. Nothing more is read, and the owner must close the connection. */
    void (*ended)(void *ctx, tb_frames_end_t end);
} tb_frames_handlers_t;

/* Takes over `fd`. `handlers` must outlive the connection. */
tb_frames_t *tb_frames_open(int fd, size_t frame_max, const tb_frames_handlers_t *handlers,
                            void *ctx);
/* No frames are delivered during a pause, but a peer that disconnects is still noticed. */
void tb_frames_pause(tb_frames_t *frames, bool is_paused);
/* Starts the one-minute timeout for the next frame now, before its first byte arrives. */
void tb_frames_expect(tb_frames_t *frames);
/* Queues a frame. Frames queued in one iteration of the event loop are written together. Accepts
 * NULL. */
void tb_frames_send(tb_frames_t *frames, tb_str_t bytes);
/* Queued frames are still written for up to a minute, while the event loop runs. Accepts NULL. */
void tb_frames_close(tb_frames_t *frames);
/* Waits up to 2 s for queued frames to be written. Call this outside the event loop, after all
 * connections are closed. */
void tb_frames_finish(void);
size_t tb_frames_count(void); /* Counts the connections that still hold a descriptor. */
