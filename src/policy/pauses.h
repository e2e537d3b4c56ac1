/* Which clients may not work now: those that the operator has paused, by the command or by the
 * setting, and those that have been removed. The log worker stores what the command has paused. */
#pragma once

#include "host/host.h"

typedef struct tb_pauses tb_pauses_t;

tb_pauses_t *tb_pauses_new(const tb_host_t *host);
void tb_pauses_free(tb_pauses_t *pauses);

/* These three are about the command's pauses only. */
void tb_pauses_set(tb_pauses_t *pauses, tb_str_t client, bool is_paused);
void tb_pauses_replace(tb_pauses_t *pauses, tb_str_t names); /* Each of TB_CLIENT_NAME_SIZE. */
bool tb_pauses_has(const tb_pauses_t *pauses, tb_str_t client);

/* NULL if that client may work. Otherwise a constant text that tells its agent why not. */
const char *tb_pauses_obstacle(const tb_pauses_t *pauses, tb_str_t name);
