#include "process/master_status.h"

#include "core/version.h"
#include "process/children.h"
#include "process/supervisor.h"
#include "json/json.h"

#include <unistd.h>

static void put_process(tb_buf_t *out, pid_t pid, tb_ms_t started) {
    tb_json_add_int(out, "pid", pid);
    tb_json_add_int(out, "uptime_seconds", (tb_clock_now() - started) / TB_SECOND);
}

static void put_worker(tb_buf_t *out, tb_worker_id_t id) {
    const tb_worker_state_t worker = tb_supervisor_state(id);
    if (worker.starts == 0)
        return;
    TB_JSON_IN_OBJECT (out, NULL) {
        tb_json_add_cstring(out, "name", tb_worker_names[id]);
        if (worker.pid)
            tb_json_add_int(out, "pid", worker.pid);
        else
            tb_json_add_null(out, "pid");
        tb_json_add_bool(out, "ready", worker.ready);
        tb_json_add_uint(out, "restarts", worker.starts - 1);
    }
}

static void put_model(tb_buf_t *out, const tb_model_t *model) {
    TB_JSON_IN_OBJECT (out, NULL) {
        tb_json_add_cstring(out, "name", model->name);
        tb_json_add_string_or_null(out, "provider", tb_str(model->provider));
        tb_json_add_string_or_null(out, "model", tb_str(model->model));
        tb_json_add_string_or_null(out, "description", tb_str(model->description));
    }
}

static void put_channel(tb_buf_t *out, const tb_channel_t *channel) {
    TB_JSON_IN_OBJECT (out, NULL) {
        tb_json_add_cstring(out, "name", channel->name);
        tb_json_add_string(out, "type", tb_str(tb_platform_names[channel->type]));
        tb_json_add_string_or_null(out, "target_model", tb_str(channel->target_model));
    }
}

static void put_job(void *out, const tb_child_view_t *job) {
    TB_JSON_IN_OBJECT (out, NULL) {
        tb_json_add_cstring(out, "name", job->name);
        tb_json_add_string(out, "type", tb_str(tb_job_type_names[job->type]));
        put_process(out, job->pid, job->started);
        tb_json_add_bool(out, "stopping", job->stopping);
    }
}

void tb_master_status_put(tb_buf_t *out, const tb_master_status_t *report) {
    TB_JSON_DOCUMENT (out) {
        tb_json_add_cstring(out, "version", TB_VERSION);
        put_process(out, getpid(), report->started);
        tb_json_add_bool(out, "draining", report->draining);
        tb_json_add_cstring(out, "store",
                            tb_conf_has_database(report->conf) ? "postgres" : "files");
        tb_json_add_string_or_null(out, "replica", tb_str(report->conf->history.replica));
        tb_json_add_string_or_null(out, "incomplete", report->incomplete);
        TB_JSON_IN_ARRAY (out, "workers")
            for (tb_worker_id_t id = 0; id < TB_WORKER_COUNT; id++)
                put_worker(out, id);
        TB_JSON_IN_ARRAY (out, "models")
            for (size_t i = 0; i < report->conf->model_count; i++)
                put_model(out, &report->conf->models[i]);
        TB_JSON_IN_ARRAY (out, "jobs")
            tb_children_visit(put_job, out);
        TB_JSON_IN_ARRAY (out, "channels")
            for (size_t i = 0; i < report->conf->channel_count; i++)
                put_channel(out, &tb_conf_channels(report->conf)[i]);
        TB_JSON_IN_ARRAY (out, "clients")
            for (size_t i = 0; i < report->conf->client_count; i++)
                TB_JSON_IN_OBJECT (out, NULL)
                    tb_json_add_cstring(out, "name", tb_conf_clients(report->conf)[i].name);
    }
    tb_buf_puts(out, "\n");
}
