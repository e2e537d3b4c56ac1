/* The log worker's part of the inbox: the lock that makes a replica its leader (inbox/leader.h),
 * and the server's reads and writes, which are served only while this replica has that lock. */
#pragma once

#include "store/postgres/worker.h"

extern const tb_pg_part_t tb_pg_inbox_part;
