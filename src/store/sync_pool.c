#include "store/sync_pool.h"

#include "core/file.h"
#include "core/loop.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <sys/eventfd.h>
#include <time.h>
#include <unistd.h>

/* The main thread makes syncs itself if it expects them to take no longer than this in all. */
#define OWN_MICROSECONDS_MAX 2000
#define SLOW_MICROSECONDS 8000
#define STACK_SIZE (256 * TB_KIB)

/* Only the main thread uses this. */
static struct {
    tb_list_t added, pending; /* `pending` has all that have not ended, the oldest first. */
    size_t added_count, handed_over_count;
    int64_t usual_microseconds;
    pthread_t threads[TB_SYNC_THREADS_MAX];
    size_t thread_count;
    struct event *ended_event;
} pool;

static struct {
    pthread_mutex_t mutex;
    pthread_cond_t has_work;
    tb_list_t queue, ended;
    bool is_stopping;
    int ended_fd; /* An eventfd. It is written to when `ended` gets its first item. */
} shared = {.mutex = PTHREAD_MUTEX_INITIALIZER, .has_work = PTHREAD_COND_INITIALIZER};

static tb_sync_t *take_first(tb_list_t *list) {
    tb_link_t *first = tb_list_first(list);
    if (!first)
        return NULL;
    tb_list_remove(first);
    return TB_OWNER(first, tb_sync_t, in_queue);
}

static int64_t microseconds_now(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (int64_t)now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

/* No retry: the kernel may have dropped the pages, and would then report success. */
static void make_sync(tb_sync_t *sync) {
    const int64_t began = microseconds_now();
    const int result = sync->is_directory ? fsync(sync->fd) : fdatasync(sync->fd);
    sync->error = result == 0 ? 0 : errno;
    sync->microseconds = microseconds_now() - began;
}

static void *work(void *unused) {
    pthread_mutex_lock(&shared.mutex);
    while (!shared.is_stopping) {
        tb_sync_t *sync = take_first(&shared.queue);
        if (!sync) {
            pthread_cond_wait(&shared.has_work, &shared.mutex);
            continue;
        }
        pthread_mutex_unlock(&shared.mutex);
        make_sync(sync);
        pthread_mutex_lock(&shared.mutex);
        if (!tb_list_first(&shared.ended))
            eventfd_write(shared.ended_fd, 1);
        tb_list_append(&shared.ended, &sync->in_queue);
    }
    pthread_mutex_unlock(&shared.mutex);
    return unused;
}

/* ---- The main thread ---- */

/* One slow sync is believed at once, but it takes many fast ones to make up for it. */
static void end(tb_sync_t *sync) {
    const int64_t average = (7 * pool.usual_microseconds + sync->microseconds) / 8;
    pool.usual_microseconds = sync->microseconds > SLOW_MICROSECONDS ? sync->microseconds : average;
    tb_list_remove(&sync->in_pending);
    sync->done(sync);
}

static tb_sync_t *take_ended(void) {
    pthread_mutex_lock(&shared.mutex);
    tb_sync_t *sync = take_first(&shared.ended);
    pthread_mutex_unlock(&shared.mutex);
    return sync;
}

static void on_ended(int fd, short what, void *unused) {
    (void)what, (void)unused;
    eventfd_read(fd, &(eventfd_t){0});
    for (tb_sync_t *sync; (sync = take_ended()); pool.handed_over_count--)
        end(sync);
}

/* Fewer start if the process may have no more. */
static void start_threads(size_t wanted) {
    if (pool.thread_count >= wanted || pool.thread_count == TB_SYNC_THREADS_MAX)
        return;
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, STACK_SIZE);
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    while (pool.thread_count < wanted && pool.thread_count < TB_SYNC_THREADS_MAX &&
           pthread_create(&pool.threads[pool.thread_count], &attributes, work, NULL) == 0)
        pool.thread_count++;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    pthread_attr_destroy(&attributes);
}

static bool hand_over_added(void) {
    start_threads(pool.handed_over_count + pool.added_count);
    if (pool.thread_count == 0)
        return false;
    pthread_mutex_lock(&shared.mutex);
    for (tb_sync_t *sync; (sync = take_first(&pool.added));)
        tb_list_append(&shared.queue, &sync->in_queue);
    pthread_mutex_unlock(&shared.mutex);
    for (; pool.added_count > 0; pool.added_count--, pool.handed_over_count++)
        pthread_cond_signal(&shared.has_work);
    return true;
}

static bool are_added_quick(void) {
    return pool.handed_over_count == 0 &&
           pool.usual_microseconds * (int64_t)pool.added_count <= OWN_MICROSECONDS_MAX;
}

/* So that the syncs of many files share one wait, though they are made one after another. */
static void start_writing_added(void) {
    TB_LIST_EACH (link, &pool.added)
        sync_file_range(TB_OWNER(link, tb_sync_t, in_queue)->fd, 0, 0, SYNC_FILE_RANGE_WRITE);
}

void tb_sync_pool_add(tb_sync_t *sync) {
    sync->added = tb_clock_now();
    tb_list_append(&pool.added, &sync->in_queue);
    tb_list_append(&pool.pending, &sync->in_pending);
    pool.added_count++;
}

void tb_sync_pool_run(void) {
    if (pool.added_count > 2 && are_added_quick())
        start_writing_added();
    while (pool.added_count > 0 && (are_added_quick() || !hand_over_added())) {
        tb_sync_t *sync = take_first(&pool.added);
        pool.added_count--;
        make_sync(sync);
        end(sync);
    }
}

void tb_sync_pool_wait(void) {
    tb_sync_pool_run();
    while (pool.handed_over_count > 0) {
        poll(&(struct pollfd){shared.ended_fd, .events = POLLIN}, 1, -1);
        on_ended(shared.ended_fd, EV_READ, NULL);
    }
}

tb_ms_t tb_sync_pool_longest_wait(void) {
    tb_link_t *oldest = tb_list_first(&pool.pending);
    return oldest ? tb_clock_now() - TB_OWNER(oldest, tb_sync_t, in_pending)->added : 0;
}

bool tb_sync_pool_start(tb_err_t *err) {
    shared.ended_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    if (shared.ended_fd < 0)
        return tb_fail_errno(err, "cannot make an eventfd");
    shared.is_stopping = false;
    tb_list_init(&shared.queue);
    tb_list_init(&shared.ended);
    tb_list_init(&pool.added);
    tb_list_init(&pool.pending);
    pool.ended_event = tb_loop_event(shared.ended_fd, EV_READ | EV_PERSIST, on_ended, NULL);
    event_add(pool.ended_event, NULL);
    return true;
}

void tb_sync_pool_stop(void) {
    tb_sync_pool_wait();
    pthread_mutex_lock(&shared.mutex);
    shared.is_stopping = true;
    pthread_cond_broadcast(&shared.has_work);
    pthread_mutex_unlock(&shared.mutex);
    while (pool.thread_count > 0)
        pthread_join(pool.threads[--pool.thread_count], NULL);
    event_free(pool.ended_event);
    tb_close(shared.ended_fd);
}
