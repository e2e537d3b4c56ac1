/* The places (store/place.h) in the log worker's batch of limits. Only for limits.c. */
#pragma once

#include "process/ipc.h"
#include "store/place.h"
#include "json/json.h"

void tb_pg_places_receive(const tb_ipc_msg_t *msg); /* PLACES_OPEN, PLACE_TAKE or PLACE_RELEASE. */
void tb_pg_places_clear(void);
bool tb_pg_places_have_work(void);
bool tb_pg_places_are_wanted(void);

void tb_pg_places_put(tb_buf_t *batch);           /* As members of an object. */
void tb_pg_places_put_clients(tb_buf_t *clients); /* Those that want one, as items of an array. */
/* One of these two follows, and answers the server's requests. */
void tb_pg_places_stored(const tb_json_t *decisions);
void tb_pg_places_failed(const char *cause);
