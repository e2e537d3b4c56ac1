/* Jobs: the only processes that read an API key or a bot's token.
 *
 * An LLM Job serves one model. It keeps one GetTurn call open to the controller while it has room
 * (llm.c). For each turn it reads the credential directory (credential.h), calls the provider, and
 * streams the answer back (llm_turn.h), as our own events (own_turn.h), as it came (relayed_turn.h)
 * or in another vendor's protocol (translated_turn.h). It exits when it has been idle for a while.
 * The Channel Job is in src/channel, and shares the start (run.h) and the link to the controller
 * (controller_link.h). The launcher worker (launcher.h) starts and stops both kinds. */
#pragma once

#include "conf/conf.h"

/* Runs the event loop until the Job is idle, refused or told to stop (SIGTERM and SIGINT let its
 * turns end first). `controller_fd` is a socket to the controller, or -1 to connect to
 * `conf->controller`. Returns the exit status. */
int tb_llm_job_run(const tb_job_conf_t *conf, int controller_fd);
