/* Tells the server whether turns can be stored, and how the database is doing. It answers each
 * PROBE, and speaks up by itself when a session begins or is lost. */
#pragma once

#include "store/postgres/worker.h"

extern const tb_pg_part_t tb_pg_health_part;
