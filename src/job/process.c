#include "job/process.h"

static void start(const tb_conf_t *conf, const tb_job_ref_t *job) {
    (void)conf;
    tb_worker_send_to_master(&(tb_ipc_msg_t){TB_IPC_JOB_START, .body = TB_BYTES_OF(*job)});
}

static void stop(const tb_job_ref_t *job) {
    tb_worker_send_to_master(&(tb_ipc_msg_t){TB_IPC_JOB_STOP, .body = TB_BYTES_OF(*job)});
}

const tb_launcher_t tb_process_launcher = {.start = start, .stop = stop};

void tb_process_on_jobs(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_launcher_observed(msg->body);
}
