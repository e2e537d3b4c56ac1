#include "sidecar/frames.h"

#include "core/buf.h"
#include "core/file.h"
#include "core/list.h"
#include "core/loop.h"
#include "core/memory_account.h"
#include "net/stalls.h"

#include <arpa/inet.h>
#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

#define HEADER_SIZE sizeof(uint32_t)
#define READ_SIZE (64 * TB_KIB)
#define FRAME_COPIES 3 /* The frame, its parsed strings, and the records that are made of them. */
#define UNREAD_MAX (64 * TB_MIB)
#define FRAME_TIMEOUT (60 * TB_SECOND)
#define FINISH_TIMEOUT (2 * TB_SECOND)
#define HANG_UP_CHECK_INTERVAL (TB_SECOND / 4)

struct tb_frames {
    tb_link_t link;
    int fd;
    size_t frame_max;
    const tb_frames_handlers_t *handlers; /* NULL after tb_frames_close. */
    void *ctx;
    struct event *readable, *writable;
    tb_timer_t *deadline, *hang_up_timer;
    tb_buf_t input, output;
    size_t written; /* How many bytes of `output` have been written. */
    tb_memory_share_t input_memory, output_memory;
    tb_stall_watch_t upload, download;
    bool awaits_room;
    bool is_paused, is_timed, is_reading, is_blocked, has_ended, cannot_write;
};

static tb_list_t connections = {{&connections.ends, &connections.ends}};
static size_t open_count;

size_t tb_frames_count(void) {
    return open_count;
}

static void destroy(tb_frames_t *frames) {
    event_free(frames->readable);
    event_free(frames->writable);
    tb_timer_free(frames->deadline);
    tb_timer_free(frames->hang_up_timer);
    tb_list_remove(&frames->link);
    tb_close(frames->fd);
    tb_buf_free(&frames->input);
    tb_buf_free(&frames->output);
    tb_memory_set(&frames->input_memory, 0);
    tb_memory_set(&frames->output_memory, 0);
    tb_stall_watch_update(&frames->upload, 0, 0);
    tb_stall_watch_update(&frames->download, 0, 0);
    free(frames);
    open_count--;
}

static void stop_reading(tb_frames_t *frames) {
    frames->has_ended = true;
    tb_stall_watch_update(&frames->upload, 0, 0);
    event_del(frames->readable);
    tb_timer_clear(frames->hang_up_timer);
    tb_timer_clear(frames->deadline);
}

/* The handler may free `frames`. */
static void end(tb_frames_t *frames, tb_frames_end_t how) {
    if (frames->has_ended)
        return;
    stop_reading(frames);
    frames->handlers->ended(frames->ctx, how);
}

static void on_deadline(void *ctx) {
    tb_frames_t *frames = ctx;
    if (frames->handlers)
        end(frames, frames->awaits_room ? TB_FRAMES_NO_MEMORY : TB_FRAMES_TOO_SLOW);
    else
        destroy(frames);
}

/* ---- Writing ---- */

static size_t unread(const tb_frames_t *frames) {
    return frames->output.len - frames->written;
}

static void give_up_writing(tb_frames_t *frames) {
    frames->cannot_write = true;
    frames->written = frames->output.len;
}

static void flush(tb_frames_t *frames) {
    const size_t unread_before = unread(frames);
    if (unread(frames) > 0) {
        const ssize_t sent = send(frames->fd, frames->output.data + frames->written, unread(frames),
                                  MSG_DONTWAIT | MSG_NOSIGNAL);
        if (sent >= 0)
            frames->written += (size_t)sent;
        else if (errno != EAGAIN && errno != EINTR)
            give_up_writing(frames);
    }
    if (frames->written >= unread(frames)) {
        tb_buf_consume(&frames->output, frames->written);
        frames->written = 0;
    }
    tb_memory_set(&frames->output_memory, frames->output.len);
    tb_stall_watch_update(&frames->download, unread(frames), unread_before - unread(frames));
    frames->is_blocked = unread(frames) > 0;
    if (frames->is_blocked)
        event_add(frames->writable, NULL);
}

static void on_writable(int fd, short what, void *ctx) {
    (void)fd, (void)what;
    tb_frames_t *frames = ctx;
    flush(frames);
    if (!frames->handlers && unread(frames) == 0) {
        destroy(frames);
    } else if (frames->handlers && unread(frames) > UNREAD_MAX) {
        give_up_writing(frames);
        end(frames, TB_FRAMES_UNREAD);
    } else if (frames->handlers && frames->cannot_write && frames->is_paused) {
        end(frames, TB_FRAMES_CLOSED);
    }
}

void tb_frames_send(tb_frames_t *frames, tb_str_t bytes) {
    if (!frames || frames->cannot_write)
        return;
    const uint32_t header = htonl((uint32_t)bytes.len);
    tb_buf_add(&frames->output, TB_BYTES_OF(header));
    tb_buf_add(&frames->output, bytes);
    tb_memory_set(&frames->output_memory, frames->output.len);
    if (frames->is_blocked)
        tb_stall_watch_update(&frames->download, unread(frames), 0);
    if (!frames->is_blocked || unread(frames) > UNREAD_MAX)
        event_active(frames->writable, EV_WRITE, 0);
}

static void give_up_download(tb_stall_watch_t *watch) {
    tb_frames_t *frames = TB_OWNER(watch, tb_frames_t, download);
    give_up_writing(frames);
    if (frames->handlers)
        end(frames, TB_FRAMES_STALLED);
    else
        destroy(frames);
}

/* ---- Reading ---- */

static void give_up_upload(tb_stall_watch_t *watch) {
    end(TB_OWNER(watch, tb_frames_t, upload), TB_FRAMES_STALLED);
}

/* With its header. `input` must have that header. */
static size_t first_frame_size(tb_str_t input) {
    uint32_t len;
    memcpy(&len, input.ptr, HEADER_SIZE);
    return HEADER_SIZE + ntohl(len);
}

/* Takes room for all of the frame that has begun, so that frames never wait for each other's room.
 */
static bool take_room(tb_frames_t *frames) {
    if (frames->input.len < HEADER_SIZE)
        return true;
    const size_t size = first_frame_size(tb_buf_str(&frames->input));
    if (size <= frames->input_memory.bytes)
        return true;
    const size_t most = tb_memory_limit() / 2 > size ? tb_memory_limit() / 2 : size;
    const size_t needed = FRAME_COPIES * size < most ? FRAME_COPIES * size : most;
    frames->awaits_room = !tb_memory_make_room_for(&frames->input_memory, needed);
    if (frames->awaits_room)
        return false;
    tb_memory_set(&frames->input_memory, size);
    tb_stall_watch_update(&frames->upload, size, 0);
    return true;
}

void tb_frames_expect(tb_frames_t *frames) {
    if (!frames->is_timed && !frames->has_ended)
        tb_timer_set(frames->deadline, FRAME_TIMEOUT);
    frames->is_timed = true;
}

static void stop_timing(tb_frames_t *frames) {
    if (frames->is_timed && frames->handlers)
        tb_timer_clear(frames->deadline);
    frames->is_timed = false;
}

/* Passes each complete frame in `input` to the handler. */
static void deliver_frames(tb_frames_t *frames) {
    tb_str_t rest = tb_buf_str(&frames->input);
    while (!frames->has_ended && !frames->is_paused && rest.len >= HEADER_SIZE) {
        const size_t len = first_frame_size(rest) - HEADER_SIZE;
        if (len > frames->frame_max)
            end(frames, TB_FRAMES_TOO_LONG);
        if (frames->has_ended || rest.len - HEADER_SIZE < len)
            break;
        stop_timing(frames);
        tb_memory_set(&frames->input_memory, 0);
        tb_stall_watch_update(&frames->upload, 0, 0);
        frames->handlers->frame(frames->ctx, (tb_str_t){rest.ptr + HEADER_SIZE, len});
        rest = tb_str_skip(rest, HEADER_SIZE + len);
    }
    tb_buf_consume(&frames->input, frames->input.len - rest.len);
    if (rest.len > 0 && !frames->is_paused)
        tb_frames_expect(frames);
}

static void read_some(tb_frames_t *frames) {
    static char bytes[READ_SIZE]; /* On the stack, the probes would touch all of its pages. */
    const ssize_t count = recv(frames->fd, bytes, sizeof bytes, MSG_DONTWAIT);
    if (count > 0) {
        tb_buf_add(&frames->input, (tb_str_t){bytes, (size_t)count});
        tb_stall_watch_update(&frames->upload, frames->input_memory.bytes, (size_t)count);
        deliver_frames(frames);
    } else if (count == 0 || (errno != EAGAIN && errno != EINTR)) {
        end(frames, TB_FRAMES_CLOSED);
    }
}

static void watch_input(void *ctx) {
    const tb_frames_t *frames = ctx;
    event_add(frames->readable, NULL);
}

/* Checks whether a paused peer has disconnected. A readable socket does not prove that: the peer
 * may have sent more, or shut down only its writing side. Such a socket stays readable, so no
 * new event would report a later disconnect, and a timer repeats the check. */
static void check_for_hang_up(tb_frames_t *frames) {
    if (poll(&(struct pollfd){.fd = frames->fd}, 1, 0) > 0) {
        end(frames, TB_FRAMES_CLOSED);
        return;
    }
    event_del(frames->readable);
    tb_timer_set(frames->hang_up_timer, HANG_UP_CHECK_INTERVAL);
}

static void on_readable(int fd, short what, void *ctx) {
    (void)fd, (void)what;
    tb_frames_t *frames = ctx;
    if (frames->is_paused) {
        check_for_hang_up(frames);
        return;
    }
    frames->is_reading = true;
    deliver_frames(frames); /* First the frames that arrived before a pause. */
    if (!frames->has_ended && !frames->is_paused && !take_room(frames))
        check_for_hang_up(frames);
    else if (!frames->has_ended && !frames->is_paused)
        read_some(frames);
    frames->is_reading = false;
    if (!frames->handlers && unread(frames) == 0)
        destroy(frames);
}

void tb_frames_pause(tb_frames_t *frames, bool is_paused) {
    if (frames->has_ended || frames->is_paused == is_paused)
        return;
    frames->is_paused = is_paused;
    watch_input(frames);
    tb_stall_watch_update(&frames->upload, is_paused ? 0 : frames->input_memory.bytes, 0);
    if (is_paused)
        stop_timing(frames);
    else if (frames->input.len > 0)
        event_active(frames->readable, EV_READ, 0);
}

/* ---- Opening and closing ---- */

tb_frames_t *tb_frames_open(int fd, size_t frame_max, const tb_frames_handlers_t *handlers,
                            void *ctx) {
    tb_frames_t *frames = tb_alloc(sizeof *frames);
    *frames = (tb_frames_t){
        .fd = fd,
        .frame_max = frame_max,
        .handlers = handlers,
        .ctx = ctx,
        .input_memory.use = TB_MEMORY_REQUESTS,
        .output_memory.use = TB_MEMORY_ANSWERS,
        .upload.give_way = give_up_upload,
        .download.give_way = give_up_download,
        .readable = tb_loop_event(fd, EV_READ | EV_PERSIST, on_readable, frames),
        .writable = tb_loop_event(fd, EV_WRITE, on_writable, frames),
        .deadline = tb_timer_new(on_deadline, frames),
        .hang_up_timer = tb_timer_new(watch_input, frames),
    };
    watch_input(frames);
    tb_list_append(&connections, &frames->link);
    open_count++;
    return frames;
}

void tb_frames_close(tb_frames_t *frames) {
    if (!frames)
        return;
    stop_reading(frames);
    frames->handlers = NULL;
    flush(frames);
    if (unread(frames) > 0)
        tb_timer_set(frames->deadline, FRAME_TIMEOUT);
    else if (!frames->is_reading)
        destroy(frames);
}

void tb_frames_finish(void) {
    const tb_ms_t deadline = tb_clock_now() + FINISH_TIMEOUT;
    while (open_count > 0) {
        const tb_ms_t left = deadline - tb_clock_now();
        struct pollfd *waits = tb_alloc(open_count * sizeof *waits);
        nfds_t count = 0;
        TB_LIST_EACH (link, &connections) {
            tb_frames_t *frames = TB_OWNER(link, tb_frames_t, link);
            flush(frames);
            if (unread(frames) > 0 && left > 0)
                waits[count++] = (struct pollfd){.fd = frames->fd, .events = POLLOUT};
            else
                destroy(frames);
        }
        if (count > 0)
            poll(waits, count, (int)left);
        free(waits);
    }
}
