/* The log worker's part that serves LOOKUP (store/lookup.h). The keys are in the table `answers`,
 * where each append puts them in its own commit. */
#pragma once

#include "store/postgres/worker.h"

extern const tb_pg_part_t tb_pg_answers_part;
