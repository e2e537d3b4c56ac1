/* Picks a role by the title that the master gave this process, or a command by its first argument.
 */
#include "channel/job.h"
#include "cli/chat.h"
#include "cli/checkpoint.h"
#include "cli/client.h"
#include "cli/daemon.h"
#include "cli/erase.h"
#include "cli/exec.h"
#include "cli/export.h"
#include "cli/find.h"
#include "cli/import.h"
#include "cli/logs.h"
#include "cli/repair.h"
#include "cli/reset.h"
#include "cli/serve.h"
#include "cli/status.h"
#include "cli/usage.h"
#include "cli/verify.h"
#include "isolate/inside.h"
#include "job/llm.h"
#include "job/process.h"
#include "job/run.h"
#include "k8s/launcher.h"
#include "k8s/watch.h"
#include "mcp/worker.h"
#include "process/process.h"
#include "query/worker.h"
#include "server/standby.h"
#include "server/worker.h"
#include "store/postgres/worker.h"
#include "store/worker.h"
#include "trace/worker.h"

#include <fcntl.h>
#include <signal.h>
#include <string.h>
#include <sys/prctl.h>
#include <unistd.h>

static const tb_worker_t *const workers[] = {
    &tb_server_worker, &tb_log_worker,   &tb_launcher_worker, &tb_watch_worker,
    &tb_mcp_worker,    &tb_trace_worker, &tb_query_worker,    &tb_standby_worker};

/* "external" has no row: the operator starts its Jobs and the catalog has their ids, so the
 * launcher worker is not started. */
const tb_launcher_t *const tb_launchers[] = {
    [TB_LAUNCHER_PROCESS] = &tb_process_launcher,
    [TB_LAUNCHER_KUBERNETES] = &tb_kubernetes_launcher,
};

tb_job_run_t *const tb_job_runs[] = {
    [TB_JOB_LLM] = tb_llm_job_run,
    [TB_JOB_CHANNEL] = tb_channel_job_run,
};

static const struct {
    const char *name;
    int (*main)(int argc, char **argv);
} commands[] = {
    {"chat", tb_chat_main},
    {"status", tb_status_main},
    {"reset", tb_reset_main},
    {"logs", tb_logs_main},
    {"verify", tb_verify_main},
    {"repair", tb_repair_main},
    {"checkpoint", tb_checkpoint_main},
    {"client", tb_client_main},
    {"export", tb_export_main},
    {"import", tb_import_main},
    {"conversations", tb_conversations_main},
    {"erase", tb_erase_main},
    {"search", tb_search_main},
    {"usage", tb_usage_main},
};

static void prepare_process(void) {
    /* Were stderr closed, the next file to be opened would get the process log. */
    int fd;
    while ((fd = open("/dev/null", O_RDWR)) >= 0 && fd <= STDERR_FILENO)
        continue;
    close(fd);
    signal(SIGPIPE, SIG_IGN);
    tb_process_raise_file_limit();
}

static int run_role(tb_str_t title) {
    prctl(PR_SET_NAME, "tightbeam"); /* Or it would be "exe". */
    if (tb_str_has(title, " job "))
        return tb_job_child_main();
    for (size_t i = 0; i < TB_COUNT(workers); i++)
        if (tb_str_starts(tb_str_skip(title, strlen(TB_TITLE)), workers[i]->name))
            return tb_worker_run(workers[i],
                                 workers[i] == &tb_log_worker ? &tb_pg_log_worker : NULL);
    tb_die("no role is called \"%.*s\"", TB_FMT(title));
}

int main(int argc, char **argv) {
    /* Its command inherits the process, so that has to stay as it came. */
    if (argc > 1 && strcmp(argv[1], "exec") == 0)
        return tb_exec_main(argc - 1, argv + 1);
    if (argc > 1 && strcmp(argv[1], TB_INSIDE_COMMAND) == 0)
        return tb_inside_main(argc - 1, argv + 1);
    prepare_process();
    if (tb_str_starts(tb_str(argv[0]), TB_TITLE))
        return run_role(tb_str(argv[0]));
    if (strcmp(basename(argv[0]), TB_DAEMON_NAME) == 0)
        return tb_daemon_main(argc, argv);
    for (size_t i = 0; argc > 1 && i < TB_COUNT(commands); i++)
        if (strcmp(argv[1], commands[i].name) == 0)
            return commands[i].main(argc - 1, argv + 1);
    return tb_serve_main(argc, argv);
}
