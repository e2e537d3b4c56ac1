/* The operator's commands, as the master passes them on. Each is answered once, by its `id`, unless
 * it is cancelled first. */
#pragma once

#include "server/stats.h"

void tb_command_status(const tb_server_state_t *server_state, uint64_t id, bool lists_turns);
void tb_command_reset(tb_engine_t *engine, uint64_t id, tb_str_t conversation);
void tb_command_erase(tb_engine_t *engine, uint64_t id, tb_str_t conversation);
void tb_command_erased(uint64_t id, tb_str_t failure); /* Answers it, for the log worker. */
void tb_command_client(tb_engine_t *engine, uint64_t id, const tb_client_command_t *command);
/* Answers a pause or a resume, once the log worker has stored it or failed to. */
void tb_command_pause_stored(const tb_engine_t *engine, uint64_t id, tb_str_t name,
                             tb_str_t failure);
/* An erasure, or a reset that is already on its way to disk, takes effect all the same. */
void tb_command_cancel(uint64_t id);
