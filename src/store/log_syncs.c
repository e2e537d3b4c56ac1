#include "store/log_syncs.h"

#include "core/file.h"
#include "core/map.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdlib.h>

/* Its syncs are numbered from 1. */
struct tb_shared_sync {
    char path[PATH_MAX]; /* Of a directory; else empty. */
    tb_link_t in_wanted;
    tb_sync_t sync;
    uint64_t wanted, begun, ended, succeeded;
    int error;    /* Of the last that failed. */
    size_t users; /* A directory is freed when no log waits for it. */
};

static struct {
    tb_budget_file_t *budget_file;
    tb_spending_file_t *spending_file;
    void (*run_soon)(void);
    tb_shared_sync_t budgets, spending;
    tb_map_t directories;
    tb_list_t wanted; /* The shared syncs that the next run begins. */
    tb_list_t logs;
    size_t log_count;
} state;

/* ---- Ending ---- */

static bool has_ended(const tb_log_sync_t *sync) {
    for (size_t i = 0; i < sync->shared_count; i++)
        if (sync->shared[i].sync->ended < sync->shared[i].number)
            return false;
    return !sync->awaits_own;
}

static void end_if_ready(tb_log_sync_t *sync) {
    if (!has_ended(sync))
        return;
    int error = sync->error;
    for (size_t i = 0; i < sync->shared_count; i++) {
        tb_shared_sync_t *shared = sync->shared[i].sync;
        if (!error && shared->succeeded < sync->shared[i].number)
            error = shared->error;
        if (shared->path[0] && --shared->users == 0) {
            tb_map_remove(&state.directories, shared);
            free(shared);
        }
    }
    tb_list_remove(&sync->link);
    state.log_count--;
    sync->shared_count = 0;
    sync->error = 0;
    sync->done(sync, error);
}

static void on_own_synced(tb_sync_t *own) {
    tb_log_sync_t *sync = TB_OWNER(own, tb_log_sync_t, own);
    sync->awaits_own = false;
    sync->error = own->error;
    end_if_ready(sync);
}

static void begin_soon(tb_shared_sync_t *shared) {
    if (shared->begun > shared->ended || shared->in_wanted.next)
        return;
    tb_list_append(&state.wanted, &shared->in_wanted);
    state.run_soon();
}

/* May free `shared`. */
static void end_shared(tb_shared_sync_t *shared, int error) {
    shared->ended = shared->begun;
    if (error)
        shared->error = error;
    else
        shared->succeeded = shared->ended;
    if (shared->wanted > shared->ended)
        begin_soon(shared);
    TB_LIST_EACH (link, &state.logs)
        end_if_ready(TB_OWNER(link, tb_log_sync_t, link));
}

/* The two files deal with their own failures, which fail no append. */
static void on_shared_synced(tb_sync_t *sync) {
    tb_shared_sync_t *shared = TB_OWNER(sync, tb_shared_sync_t, sync);
    tb_close(sync->fd);
    if (shared == &state.budgets)
        tb_budget_file_end_sync(state.budget_file, sync->error == 0);
    else if (shared == &state.spending)
        tb_spending_file_end_sync(state.spending_file, sync->error == 0);
    end_shared(shared, sync->is_directory ? sync->error : 0);
}

/* ---- Beginning ---- */

static void begin_shared(tb_shared_sync_t *shared) {
    tb_list_remove(&shared->in_wanted);
    shared->begun++;
    const bool is_directory = shared->path[0] != '\0';
    int fd;
    if (is_directory)
        fd = open(shared->path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    else if (shared == &state.budgets)
        fd = tb_budget_file_write(state.budget_file);
    else
        fd = tb_spending_file_write(state.spending_file);
    if (fd < 0) {
        end_shared(shared, is_directory ? errno : 0);
        return;
    }
    shared->sync = (tb_sync_t){fd, is_directory, .done = on_shared_synced};
    tb_sync_pool_add(&shared->sync);
}

static void want(tb_shared_sync_t *shared) {
    shared->wanted = shared->begun + 1;
    begin_soon(shared);
}

static void need_shared(tb_log_sync_t *sync, tb_shared_sync_t *shared) {
    sync->shared[sync->shared_count].sync = shared;
    sync->shared[sync->shared_count++].number = shared->wanted;
}

void tb_log_syncs_start(tb_budget_file_t *budgets, tb_spending_file_t *spending,
                        void (*run_soon)(void)) {
    state.budget_file = budgets;
    state.spending_file = spending;
    state.run_soon = run_soon;
    tb_list_init(&state.wanted);
    tb_list_init(&state.logs);
}

void tb_log_syncs_note_totals(void) {
    want(&state.budgets);
    want(&state.spending);
}

void tb_log_sync_need_file(tb_log_sync_t *sync, int fd) {
    sync->own = (tb_sync_t){fd, .done = on_own_synced};
    sync->awaits_own = true;
    tb_sync_pool_add(&sync->own);
}

void tb_log_sync_need_entry(tb_log_sync_t *sync, const char *path) {
    char parent[PATH_MAX];
    tb_path_parent(parent, path);
    tb_shared_sync_t *directory = tb_map_get(&state.directories, parent);
    if (!directory) {
        directory = tb_alloc(sizeof *directory);
        tb_str_copy(directory->path, sizeof directory->path, tb_str(parent));
        tb_map_add(&state.directories, directory);
    }
    directory->users++;
    want(directory);
    need_shared(sync, directory);
}

void tb_log_sync_need_totals(tb_log_sync_t *sync) {
    need_shared(sync, &state.budgets);
    need_shared(sync, &state.spending);
}

void tb_log_sync_begin(tb_log_sync_t *sync, void (*done)(tb_log_sync_t *sync, int error)) {
    sync->done = done;
    tb_list_append(&state.logs, &sync->link);
    state.log_count++;
}

bool tb_log_sync_is_under_way(const tb_log_sync_t *sync) {
    return sync->link.next != NULL;
}

void tb_log_syncs_run(void) {
    for (tb_link_t *link; (link = tb_list_first(&state.wanted));)
        begin_shared(TB_OWNER(link, tb_shared_sync_t, in_wanted));
    tb_sync_pool_run();
}

size_t tb_log_syncs_count(void) {
    return state.log_count;
}
