#include "core/protocol.h"

const char *const tb_worker_names[TB_WORKER_COUNT] = {[TB_WORKER_SERVER] = "server",
                                                      [TB_WORKER_LOG] = "log",
                                                      [TB_WORKER_LAUNCHER] = "launcher",
                                                      [TB_WORKER_WATCH] = "watch",
                                                      [TB_WORKER_MCP] = "mcp"};

tb_job_ref_t tb_job_ref(tb_job_type_t type, const char *name, const char *revision,
                        const char *id) {
    tb_job_ref_t ref = {.type = (uint8_t)type};
    tb_str_copy(ref.name, sizeof ref.name, tb_str(name));
    tb_str_copy(ref.revision, sizeof ref.revision, tb_str(revision));
    tb_str_copy(ref.id, sizeof ref.id, tb_str(id));
    return ref;
}
