#include "process/master_status.h"

#include "core/version.h"
#include "process/children.h"
#include "process/supervisor.h"
#include "json/json.h"

#include <inttypes.h>
#include <unistd.h>

static void put_flag(tb_buf_t *out, const char *key, bool flag) {
    tb_buf_printf(out, ",\"%s\":%s", key, flag ? "true" : "false");
}

static void put_text_or_null(tb_buf_t *out, const char *key, tb_str_t text) {
    if (text.len > 0)
        tb_json_put_field(out, key, text);
    else
        tb_buf_printf(out, ",\"%s\":null", key);
}

static void put_process(tb_buf_t *out, pid_t pid, tb_ms_t started) {
    tb_buf_printf(out, ",\"pid\":%d,\"uptime_seconds\":%" PRId64, (int)pid,
                  (tb_clock_now() - started) / TB_SECOND);
}

static void open_item(tb_buf_t *out, const char *name) {
    tb_json_put_comma(out);
    tb_buf_puts(out, "{\"name\":");
    tb_json_put(out, tb_str(name));
}

static void put_worker(tb_buf_t *out, tb_worker_id_t id) {
    const tb_worker_state_t worker = tb_supervisor_state(id);
    if (worker.starts == 0)
        return;
    open_item(out, tb_worker_names[id]);
    if (worker.pid)
        tb_buf_printf(out, ",\"pid\":%d", (int)worker.pid);
    else
        tb_buf_puts(out, ",\"pid\":null");
    put_flag(out, "ready", worker.ready);
    tb_buf_printf(out, ",\"restarts\":%" PRIu64 "}", worker.starts - 1);
}

static void put_model(tb_buf_t *out, const tb_model_t *model) {
    open_item(out, model->name);
    put_text_or_null(out, "provider", tb_str(model->provider));
    put_text_or_null(out, "model", tb_str(model->model));
    put_text_or_null(out, "description", tb_str(model->description));
    tb_buf_puts(out, "}");
}

static void put_channel(tb_buf_t *out, const tb_channel_t *channel) {
    open_item(out, channel->name);
    tb_json_put_field(out, "type", tb_str(tb_platform_names[channel->type]));
    put_text_or_null(out, "target_model", tb_str(channel->target_model));
    tb_buf_puts(out, "}");
}

static void put_job(void *out, const tb_child_view_t *job) {
    open_item(out, job->name);
    tb_json_put_field(out, "type", tb_str(tb_job_type_names[job->type]));
    put_process(out, job->pid, job->started);
    put_flag(out, "stopping", job->stopping);
    tb_buf_puts(out, "}");
}

void tb_master_status_put(tb_buf_t *out, const tb_master_status_t *report) {
    tb_buf_puts(out, "{\"version\":\"" TB_VERSION "\"");
    put_process(out, getpid(), report->started);
    put_flag(out, "draining", report->draining);
    put_text_or_null(out, "incomplete", report->incomplete);
    tb_buf_puts(out, ",\"workers\":[");
    for (tb_worker_id_t id = 0; id < TB_WORKER_COUNT; id++)
        put_worker(out, id);
    tb_buf_puts(out, "],\"models\":[");
    for (size_t i = 0; i < report->conf->model_count; i++)
        put_model(out, &report->conf->models[i]);
    tb_buf_puts(out, "],\"jobs\":[");
    tb_children_visit(put_job, out);
    tb_buf_puts(out, "],\"channels\":[");
    for (size_t i = 0; i < report->conf->channel_count; i++)
        put_channel(out, &tb_conf_channels(report->conf)[i]);
    tb_buf_puts(out, "]}\n");
}
