#include "grpc/uploads.h"

#include "core/loop.h"

#define POLL_INTERVAL 20

static tb_list_t uploading = {{&uploading.ends, &uploading.ends}};
static tb_timer_t *timer;

static size_t arrived(const tb_uploads_t *uploads) {
    const int64_t bytes =
        *uploads->socket ? tb_grpc_socket_received(*uploads->socket) - uploads->base : 0;
    return bytes > 0 ? (size_t)bytes : 0;
}

/* A request that has only just begun may be a short one, which a proxy sends beside the others. */
static void refuse_slow_uploads(const tb_uploads_t *uploads, const char *cause) {
    TB_LIST_EACH (link, &uploads->open) {
        tb_upload_t *upload = TB_OWNER(link, tb_upload_t, link);
        if (upload->was_polled)
            upload->refuse(upload, cause);
    }
}

static void give_way(tb_stall_watch_t *watch) {
    refuse_slow_uploads(TB_OWNER(watch, tb_uploads_t, stall), TB_STALLED_TEXT);
}

static void count(tb_uploads_t *uploads) {
    const size_t bytes = arrived(uploads), before = uploads->memory.bytes;
    if (!tb_memory_make_room_for(&uploads->memory, bytes))
        refuse_slow_uploads(uploads, TB_NO_MEMORY_TEXT);
    /* Near the end of the quota, the library cancels calls of its own choice. */
    if (bytes > tb_buffer_quota_size(uploads->quota) / 2)
        tb_memory_note_shortage(bytes);
    tb_memory_set(&uploads->memory, bytes);
    tb_stall_watch_update(&uploads->stall, bytes, bytes > before ? bytes - before : 0);
    TB_LIST_EACH (link, &uploads->open)
        TB_OWNER(link, tb_upload_t, link)->was_polled = true;
}

static void poll_all(void *unused) {
    (void)unused;
    TB_LIST_EACH (link, &uploading)
        count(TB_OWNER(link, tb_uploads_t, link));
    if (tb_list_first(&uploading))
        tb_timer_set(timer, POLL_INTERVAL);
}

static void start_polling(tb_uploads_t *uploads, const char *client) {
    tb_list_init(&uploads->open);
    uploads->base = *uploads->socket ? tb_grpc_socket_received(*uploads->socket) : 0;
    uploads->memory.use = TB_MEMORY_REQUESTS;
    tb_memory_set_client(&uploads->memory, tb_str(client));
    uploads->stall.give_way = give_way;
    tb_list_append(&uploading, &uploads->link);
    if (!timer)
        timer = tb_timer_new(poll_all, NULL);
    if (!tb_timer_is_set(timer))
        tb_timer_set(timer, POLL_INTERVAL);
}

void tb_upload_begin(tb_upload_t *upload, tb_uploads_t *uploads, tb_buffer_quota_t *quota,
                     const char *client) {
    uploads->quota = quota;
    if (uploads->count++ == 0)
        start_polling(uploads, client);
    tb_list_append(&uploads->open, &upload->link);
}

void tb_upload_end(tb_upload_t *upload, tb_uploads_t *uploads, size_t received) {
    if (!upload->link.next)
        return;
    tb_list_remove(&upload->link);
    /* Nothing tells how much of a cancelled request had come, so it takes an equal part along. */
    uploads->base += (int64_t)(received ? received : arrived(uploads) / uploads->count);
    if (--uploads->count > 0) {
        if (arrived(uploads) < uploads->memory.bytes)
            tb_memory_set(&uploads->memory, arrived(uploads));
        return;
    }
    tb_list_remove(&uploads->link);
    tb_memory_set(&uploads->memory, 0);
    tb_stall_watch_update(&uploads->stall, 0, 0);
}
