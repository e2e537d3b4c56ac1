#include "query/worker.h"

#include "conf/memory_default.h"
#include "core/guard.h"
#include "core/memory_account.h"
#include "history/layout.h"
#include "history/line_reader.h"
#include "process/sandbox.h"
#include "query/askers.h"
#include "query/console.h"
#include "query/console_master.h"
#include "query/indexer.h"
#include "query/log_link.h"
#include "store/postgres/confinement.h"

#include <signal.h>
#include <stdio.h>
#include <sys/stat.h>

static void configure(const tb_conf_t *conf) {
    const size_t memory = tb_memory_part(conf->max_memory_mib, TB_PART_QUERY_WORKER);
    tb_memory_set_limit(memory);
    tb_line_limit_memory(memory / 3); /* A line is read, decoded, and then passed on. */
    tb_query_configure(conf->history.dir, conf->history.postgres_file, conf);
}

static bool start(const tb_conf_t *conf, tb_err_t *err) {
    tb_guard_memory(); /* It sees the console's token. */
    /* A limit on file sizes is then a failed write, as a full disk is. */
    signal(SIGXFSZ, SIG_IGN);
    configure(conf);
    return tb_console_open(conf, err);
}

static void reload(const tb_conf_t *conf) {
    configure(conf);
    tb_console_reload(conf);
}

static bool confine(tb_err_t *err) {
    if (tb_query_has_database()) {
        const tb_conf_t *conf = tb_query_conf();
        tb_indexer_start();
        return tb_pg_confine(conf->history.postgres_file, conf->console.listen[0] != '\0', err);
    }
    const char *dir = tb_query_history_dir();
    char index[PATH_MAX], conversations[PATH_MAX], clients[PATH_MAX];
    snprintf(index, sizeof index, "%s/" TB_INDEX_DIR, dir);
    snprintf(conversations, sizeof conversations, "%s/" TB_CONVERSATIONS_DIR, dir);
    snprintf(clients, sizeof clients, "%s/" TB_CLIENTS_DIR, dir);
    /* If this fails, so does opening the index, which reports it. */
    mkdir(index, 0700);
    tb_indexer_start();
    /* Each of the two inside the history directory may be a link to another volume. */
    return tb_sandbox_enter_as_reader((const char *[]){index, NULL},
                                      (const char *[]){dir, conversations, clients, NULL}, err);
}

static void link_peer(tb_worker_id_t peer, int fd) {
    if (peer == TB_WORKER_LOG)
        tb_log_link_open(fd);
    else
        tb_askers_add(TB_ASKER_SERVER, fd);
}

static void on_command_socket(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_askers_add(TB_ASKER_COMMAND, msg->fd);
}

static void finish(void) {
    tb_askers_close_all(); /* First, so that a command asks our successor. */
    tb_log_link_close();
    tb_indexer_stop();
    tb_query_end_all();
    tb_console_close();
}

const tb_worker_t tb_query_worker = {
    .name = "query",
    .start = start,
    .confine = confine,
    .reload = reload,
    .link = link_peer,
    .finish = finish,
    .routes =
        {
            [TB_IPC_QUERY_SOCKET] = {on_command_socket, .has_fd = true},
            [TB_IPC_DONE] = {tb_console_on_master_answer, .max_len = 2 * TB_STATUS_LINE_MAX},
            [TB_IPC_REFUSED] = {tb_console_on_master_answer, .max_len = sizeof(tb_err_t)},
        },
};
