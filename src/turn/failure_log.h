/* The line that each failed or refused turn leaves in the process log. It is limited in rate, and
 * holds no text of the conversation. A provider's message may quote that, so it is not repeated. */
#pragma once

#include "history/record.h"
#include "host/host.h"
#include "turn/status.h"

/* For a turn that began, and ended in `error`. */
void tb_log_failed_turn(tb_host_t *host, const char *conversation_name, const char *model_name,
                        const tb_turn_error_t *error);

void tb_log_fallback(tb_host_t *host, const char *conversation_name, const tb_record_t *fallback);

/* A request that was refused before anything of it was logged. */
typedef struct {
    tb_str_t conversation_name, model_name; /* As the agent sent them, or empty if not known. */
    tb_status_t status;
    const char *cause; /* Must not quote the conversation. */
    tb_str_t client;   /* Empty if the conversation's id tells it, or if it is not known. */
} tb_refusal_t;

void tb_log_refused_turn(tb_host_t *host, const tb_refusal_t *refusal);
