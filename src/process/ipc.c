#include "process/ipc.h"

#include "core/file.h"
#include "core/list.h"
#include "core/log.h"
#include "core/loop.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

#define READ_SIZE (128 * TB_KIB)
#define PACED_QUEUE_MAX TB_MIB
#define QUEUE_MAX (1024 * TB_MIB)
#define DESCRIPTOR_PAUSE (TB_SECOND / 10)

typedef struct {
    uint32_t len;
    uint16_t type;
    uint16_t has_fd;
    uint64_t id;
} header_t;

typedef union {
    struct cmsghdr aligned;
    char bytes[CMSG_SPACE(sizeof(int))];
} fd_space_t;

/* A message, or a batch, that the socket did not take whole. */
typedef struct {
    tb_link_t link;
    int fd;
    tb_buf_t bytes;
    size_t sent;
} queued_t;

struct tb_ipc {
    int fd;
    const tb_ipc_route_t *routes;
    tb_ipc_ended_t *ended;
    void *ctx;
    struct event *readable, *writable;
    tb_buf_t input;
    /* Descriptors that have arrived before the end of their message. A read returns one descriptor
     * at most, so there can be two: for an incomplete message, and for the one after it. */
    int fds[2];
    size_t fd_count;
    bool takes_fds; /* Some route has one. */
    /* Exists while the next message waits in the socket, for want of a free descriptor. */
    tb_timer_t *fd_wait;
    tb_buf_t batch;
    void (*caught_up)(void *ctx);
    tb_list_t queue;
    size_t queued;
    const char *broken_rule;
    bool is_paced, is_holding_input;
    bool in_callback, closed;
};

/* ---- Sending ---- */

/* Returns how many bytes were sent. If the peer has gone, all count as sent, and the next read
 * reports the end of the link. */
static size_t transmit(const tb_ipc_t *ipc, tb_str_t first, tb_str_t second, int *fd) {
    struct iovec parts[] = {{(void *)first.ptr, first.len}, {(void *)second.ptr, second.len}};
    struct msghdr message = {.msg_iov = parts, .msg_iovlen = TB_COUNT(parts)};
    fd_space_t space = {.bytes = {0}};
    if (*fd >= 0) {
        message.msg_control = &space;
        message.msg_controllen = sizeof space;
        space.aligned = (struct cmsghdr){
            .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS, .cmsg_len = CMSG_LEN(sizeof *fd)};
        memcpy(CMSG_DATA(&space.aligned), fd, sizeof *fd);
    }
    const ssize_t sent = sendmsg(ipc->fd, &message, MSG_DONTWAIT | MSG_NOSIGNAL);
    /* The limit on open files also applies to descriptors that are sent and not yet received. */
    if (sent < 0 && (errno == EAGAIN || errno == EINTR || errno == ETOOMANYREFS))
        return 0;
    if (sent < 0 && errno != EPIPE && errno != ECONNRESET)
        tb_die("cannot write to another process: %s", strerror(errno));
    tb_close(*fd);
    *fd = -1;
    return sent < 0 ? first.len + second.len : (size_t)sent;
}

static void dequeue(tb_link_t *link) {
    queued_t *queued = TB_OWNER(link, queued_t, link);
    tb_list_remove(link);
    tb_close(queued->fd);
    tb_buf_free(&queued->bytes);
    free(queued);
}

static void on_writable(int fd, short what, void *arg) {
    (void)fd, (void)what;
    tb_ipc_t *ipc = arg;
    TB_LIST_EACH (link, &ipc->queue) {
        queued_t *queued = TB_OWNER(link, queued_t, link);
        const tb_str_t rest = tb_str_skip(tb_buf_str(&queued->bytes), queued->sent);
        const size_t sent = transmit(ipc, rest, TB_STR(""), &queued->fd);
        ipc->queued -= sent;
        queued->sent += sent;
        if (sent < rest.len)
            return;
        dequeue(link);
    }
    event_del(ipc->writable);
    if (ipc->is_holding_input) {
        ipc->is_holding_input = false;
        event_add(ipc->readable, NULL);
        event_active(ipc->readable, EV_READ, 0);
    }
    if (ipc->caught_up)
        ipc->caught_up(ipc->ctx);
}

/* Takes over `bytes` and `fd`. */
static void enqueue(tb_ipc_t *ipc, tb_buf_t bytes, size_t sent, int fd) {
    queued_t *queued = tb_alloc(sizeof *queued);
    *queued = (queued_t){.fd = fd, .bytes = bytes, .sent = sent};
    tb_list_append(&ipc->queue, &queued->link);
    ipc->queued += bytes.len - sent;
    event_add(ipc->writable, NULL);
}

/* False if the link is broken, or would have too much waiting, which breaks it. */
static bool may_send(tb_ipc_t *ipc, size_t size) {
    if (ipc->queued + size > QUEUE_MAX) {
        ipc->broken_rule = "it has stopped reading";
        event_active(ipc->readable, EV_READ, 0);
    }
    return !ipc->broken_rule;
}

void tb_ipc_send(tb_ipc_t *ipc, const tb_ipc_msg_t *msg) {
    const header_t header = {(uint32_t)msg->body.len, msg->type, msg->has_fd, msg->id};
    const size_t size = sizeof header + msg->body.len;
    int fd = msg->has_fd ? msg->fd : -1;
    if (!ipc || !may_send(ipc, size)) {
        tb_close(fd);
        return;
    }
    const size_t sent = ipc->queued ? 0 : transmit(ipc, TB_BYTES_OF(header), msg->body, &fd);
    if (sent == size)
        return;
    tb_buf_t bytes = {0};
    tb_buf_reserve(&bytes, size);
    tb_buf_add(&bytes, TB_BYTES_OF(header));
    tb_buf_add(&bytes, msg->body);
    enqueue(ipc, bytes, sent, fd);
}

char *tb_ipc_batch_add(tb_ipc_t *ipc, tb_ipc_type_t type, uint64_t id, size_t len) {
    const header_t header = {.len = (uint32_t)len, .type = type, .id = id};
    char *room = tb_buf_reserve(&ipc->batch, sizeof header + len);
    memcpy(room, &header, sizeof header);
    ipc->batch.len += sizeof header + len;
    return room + sizeof header;
}

void tb_ipc_batch_send(tb_ipc_t *ipc) {
    tb_buf_t *batch = &ipc->batch;
    size_t sent = batch->len;
    if (batch->len > 0 && may_send(ipc, batch->len))
        sent = ipc->queued ? 0 : transmit(ipc, tb_buf_str(batch), TB_STR(""), &(int){-1});
    if (sent == batch->len) {
        tb_buf_consume(batch, sent);
    } else {
        enqueue(ipc, *batch, sent, -1);
        *batch = (tb_buf_t){0};
    }
}

bool tb_ipc_is_backed_up(const tb_ipc_t *ipc) {
    return ipc && ipc->queued > 0;
}

void tb_ipc_on_caught_up(tb_ipc_t *ipc, void (*callback)(void *ctx)) {
    if (ipc)
        ipc->caught_up = callback;
}

/* ---- Receiving ---- */

void tb_ipc_pace_requests(tb_ipc_t *ipc) {
    if (ipc)
        ipc->is_paced = true;
}

static void keep_descriptors(tb_ipc_t *ipc, struct msghdr *message) {
    if (message->msg_flags & MSG_CTRUNC)
        ipc->broken_rule = "it sent more descriptors than a message may have";
    const struct cmsghdr *control = CMSG_FIRSTHDR(message);
    if (!control || control->cmsg_type != SCM_RIGHTS)
        return;
    for (size_t at = 0; CMSG_LEN(at) < control->cmsg_len; at += sizeof(int)) {
        int fd;
        memcpy(&fd, CMSG_DATA(control) + at, sizeof fd);
        if (ipc->fd_count < TB_COUNT(ipc->fds)) {
            ipc->fds[ipc->fd_count++] = fd;
        } else {
            tb_close(fd);
            ipc->broken_rule = "it sent a descriptor that no message names";
        }
    }
}

static void resume_reading(void *ipc) {
    event_add(((tb_ipc_t *)ipc)->readable, NULL);
}

static void wait_for_free_descriptor(tb_ipc_t *ipc) {
    if (!ipc->fd_wait) {
        tb_log(TB_WARN, "a message from another process has to wait: " TB_OUT_OF_DESCRIPTORS);
        ipc->fd_wait = tb_timer_new(resume_reading, ipc);
    }
    event_del(ipc->readable);
    tb_timer_set(ipc->fd_wait, DESCRIPTOR_PAUSE);
}

/* False once the peer has gone. The kernel drops a descriptor for which the reader has no room. So
 * a link that carries descriptors peeks, and takes the bytes only once it has their descriptor. */
static bool receive(tb_ipc_t *ipc) {
    struct iovec room = {tb_buf_reserve(&ipc->input, READ_SIZE), READ_SIZE};
    fd_space_t space;
    struct msghdr message = {
        .msg_iov = &room, .msg_iovlen = 1, .msg_control = &space, .msg_controllen = sizeof space};
    const ssize_t got = recvmsg(ipc->fd, &message,
                                MSG_DONTWAIT | MSG_CMSG_CLOEXEC | (ipc->takes_fds ? MSG_PEEK : 0));
    if (got <= 0)
        return got < 0 && (errno == EAGAIN || errno == EINTR);
    if (ipc->takes_fds && (message.msg_flags & MSG_CTRUNC) && !CMSG_FIRSTHDR(&message)) {
        wait_for_free_descriptor(ipc);
        return true;
    }
    tb_timer_free(ipc->fd_wait);
    ipc->fd_wait = NULL;
    ipc->input.len += (size_t)got;
    keep_descriptors(ipc, &message);
    return !ipc->takes_fds || recv(ipc->fd, room.iov_base, (size_t)got, MSG_DONTWAIT) == got;
}

static const char *check(const tb_ipc_t *ipc, const header_t *header) {
    if (header->type >= TB_IPC_COUNT || !ipc->routes[header->type].handle)
        return "it sent a message that it may not send";
    const tb_ipc_route_t *route = &ipc->routes[header->type];
    if (header->len < route->min_len || header->len > route->max_len)
        return "it sent a message of the wrong size";
    if (header->has_fd != route->has_fd || (route->has_fd && ipc->fd_count == 0))
        return "a message's descriptor is missing or not wanted";
    return NULL;
}

static void dispatch(tb_ipc_t *ipc) {
    size_t at = 0;
    header_t header;
    while (!ipc->closed && !ipc->broken_rule && ipc->input.len - at >= sizeof header) {
        if (ipc->is_paced && ipc->queued > PACED_QUEUE_MAX) {
            ipc->is_holding_input = true;
            event_del(ipc->readable);
            break;
        }
        memcpy(&header, ipc->input.data + at, sizeof header);
        ipc->broken_rule = check(ipc, &header);
        if (ipc->broken_rule || ipc->input.len - at - sizeof header < header.len)
            break;
        const tb_ipc_msg_t msg = {.type = header.type,
                                  .id = header.id,
                                  .body = {ipc->input.data + at + sizeof header, header.len},
                                  .has_fd = header.has_fd,
                                  .fd = header.has_fd ? ipc->fds[0] : -1};
        if (header.has_fd) {
            ipc->fds[0] = ipc->fds[1];
            ipc->fd_count--;
        }
        at += sizeof header + header.len;
        ipc->routes[header.type].handle(ipc->ctx, &msg);
    }
    tb_buf_consume(&ipc->input, at);
}

static void on_readable(int fd, short what, void *arg) {
    (void)fd, (void)what;
    tb_ipc_t *ipc = arg;
    const bool open = receive(ipc);
    ipc->in_callback = true;
    dispatch(ipc);
    if (!ipc->closed && (!open || ipc->broken_rule)) {
        event_del(ipc->readable);
        ipc->ended(ipc->ctx, ipc->broken_rule);
    }
    ipc->in_callback = false;
    if (ipc->closed)
        tb_ipc_close(ipc);
}

tb_ipc_t *tb_ipc_open(int fd, const tb_ipc_route_t *routes, tb_ipc_ended_t *ended, void *ctx) {
    tb_ipc_t *ipc = tb_alloc(sizeof *ipc);
    *ipc = (tb_ipc_t){.fd = fd,
                      .routes = routes,
                      .ended = ended,
                      .ctx = ctx,
                      .readable = tb_loop_event(fd, EV_READ | EV_PERSIST, on_readable, ipc),
                      .writable = tb_loop_event(fd, EV_WRITE | EV_PERSIST, on_writable, ipc)};
    for (size_t type = 0; type < TB_IPC_COUNT; type++)
        ipc->takes_fds |= routes[type].has_fd;
    tb_list_init(&ipc->queue);
    event_add(ipc->readable, NULL);
    return ipc;
}

void tb_ipc_close(tb_ipc_t *ipc) {
    if (!ipc)
        return;
    ipc->closed = true;
    if (ipc->in_callback)
        return;
    event_free(ipc->readable);
    event_free(ipc->writable);
    tb_timer_free(ipc->fd_wait);
    TB_LIST_EACH (link, &ipc->queue)
        dequeue(link);
    for (size_t i = 0; i < ipc->fd_count; i++)
        tb_close(ipc->fds[i]);
    tb_close(ipc->fd);
    tb_buf_free(&ipc->input);
    tb_buf_free(&ipc->batch);
    free(ipc);
}
