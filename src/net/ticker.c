#include "net/ticker.h"

#include "core/log.h"
#include "core/loop.h"

#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

#define BATCH_MAX 256

struct tb_ticker {
    tb_ms_t tick, read_at;
    tb_ticker_read_t *read;
    void *ctx;
    int poller;
    struct event *readable; /* Not watched while `timer` is set. */
    tb_timer_t *timer;
};

static void read_all(void *ctx) {
    tb_ticker_t *ticker = ctx;
    struct epoll_event ready[BATCH_MAX];
    const int count = epoll_wait(ticker->poller, ready, BATCH_MAX, 0);
    const tb_ms_t now = tb_clock_now();
    bool may_wait = count < BATCH_MAX && (count > 1 || (count == 1 && now - ticker->read_at < 1));
    ticker->read_at = now;
    for (int i = 0; i < count; i++)
        if (ticker->read(ticker->ctx, ready[i].data.fd))
            may_wait = false;
    if (may_wait) {
        event_del(ticker->readable);
        tb_timer_set(ticker->timer, ticker->tick);
    } else {
        event_add(ticker->readable, NULL);
    }
}

static void on_readable(int fd, short what, void *ticker) {
    (void)fd, (void)what;
    read_all(ticker);
}

tb_ticker_t *tb_ticker_new(tb_ms_t tick, tb_ticker_read_t *read, void *ctx) {
    tb_ticker_t *ticker = tb_alloc(sizeof *ticker);
    *ticker = (tb_ticker_t){
        .tick = tick, .read = read, .ctx = ctx, .poller = epoll_create1(EPOLL_CLOEXEC)};
    if (ticker->poller < 0)
        tb_die("cannot make an event loop; check the limit on open files");
    ticker->readable = tb_loop_event(ticker->poller, EV_READ | EV_PERSIST, on_readable, ticker);
    ticker->timer = tb_timer_new(read_all, ticker);
    event_add(ticker->readable, NULL);
    return ticker;
}

bool tb_ticker_add(tb_ticker_t *ticker, int fd) {
    struct epoll_event wanted = {.events = EPOLLIN, .data.fd = fd};
    return epoll_ctl(ticker->poller, EPOLL_CTL_ADD, fd, &wanted) == 0;
}

void tb_ticker_remove(tb_ticker_t *ticker, int fd) {
    epoll_ctl(ticker->poller, EPOLL_CTL_DEL, fd, NULL);
}

void tb_ticker_free(tb_ticker_t *ticker) {
    if (!ticker)
        return;
    event_free(ticker->readable);
    tb_timer_free(ticker->timer);
    close(ticker->poller);
    free(ticker);
}
