#include "core/protocol.h"

const char *const tb_worker_names[TB_WORKER_COUNT] = {
    [TB_WORKER_SERVER] = "server", [TB_WORKER_LOG] = "log", [TB_WORKER_LAUNCHER] = "launcher"};
