/* A replica's part in the erasures that commands carry out (eraser.h). The table `erasures` says
 * which are under way. The log worker tells its server of each, and writes a row of
 * `erasure_pauses` once the server has stopped the conversation's work. It removes that row once
 * the erasure has ended and the server takes turns again. */
#pragma once

#include "store/postgres/worker.h"

extern const tb_pg_part_t tb_pg_erasures_part;
