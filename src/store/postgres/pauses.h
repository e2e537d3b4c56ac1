/* The log worker's side of "tightbeam client pause". The server is sent the whole list of paused
 * clients whenever any replica changes it, and at the start of each session. */
#pragma once

#include "store/postgres/worker.h"

extern const tb_pg_part_t tb_pg_pauses_part;
