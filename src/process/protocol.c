#include "process/protocol.h"

const char *const tb_worker_names[TB_WORKER_COUNT] = {
    [TB_WORKER_SERVER] = "server", [TB_WORKER_LOG] = "log", [TB_WORKER_LAUNCHER] = "launcher",
    [TB_WORKER_WATCH] = "watch",   [TB_WORKER_MCP] = "mcp", [TB_WORKER_QUERY] = "query",
    [TB_WORKER_TRACE] = "trace"};

tb_str_t tb_client_command_name(const tb_client_command_t *command) {
    return (tb_str_t){command->client, strnlen(command->client, sizeof command->client)};
}

tb_job_ref_t tb_job_ref(tb_job_type_t type, const char *name, const char *revision,
                        const char *id) {
    tb_job_ref_t ref = {.type = (uint8_t)type};
    tb_str_copy(ref.name, sizeof ref.name, tb_str(name));
    tb_str_copy(ref.revision, sizeof ref.revision, tb_str(revision));
    tb_str_copy(ref.id, sizeof ref.id, tb_str(id));
    return ref;
}

static bool is_word(const char *text, size_t size) {
    const size_t len = strnlen(text, size);
    return len < size && tb_str_is_word((tb_str_t){text, len}, "._-");
}

bool tb_job_ref_valid(const tb_job_ref_t *ref) {
    return (ref->type == TB_JOB_LLM || ref->type == TB_JOB_CHANNEL) &&
           is_word(ref->name, sizeof ref->name) && is_word(ref->revision, sizeof ref->revision) &&
           is_word(ref->id, sizeof ref->id) && ref->name[0] && ref->id[0];
}

bool tb_job_ref_same_subject(const tb_job_ref_t *a, const tb_job_ref_t *b) {
    return a->type == b->type && strcmp(a->name, b->name) == 0;
}

const tb_launch_t *tb_job_ref_launch(const tb_job_ref_t *ref, const tb_conf_t *conf) {
    if (ref->type == TB_JOB_LLM) {
        const tb_model_t *model = tb_conf_model(conf, tb_str(ref->name));
        return model ? &model->launch : NULL;
    }
    const tb_channel_t *channel = tb_conf_channel(conf, tb_str(ref->name));
    return channel && ref->type == TB_JOB_CHANNEL ? &channel->launch : NULL;
}
