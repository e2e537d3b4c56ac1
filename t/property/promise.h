/* What turn.h promises a Job about an assignment. The original's Job, which repairs nothing, relies
 * on all of it. The order of calls and results is left to the providers' checkers. */
#pragma once

#include "history/turn.h"

/* Says what is wrong with the assignment, or returns NULL. */
const char *broken_promise(const tb_assignment_t *assignment);
