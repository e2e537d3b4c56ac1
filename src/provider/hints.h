/* A translated request has hints that its agent chose for another model, such as a temperature or
 * an effort, and optional fields of ours. The agent cannot mend a request that it did not write, so
 * when the provider refuses one of these, the Job sends the request again without it. */
#pragma once

#include "provider/provider.h"

/* Takes out of `assignment` what `error` complains of, and returns a note for the log. Returns NULL
 * if the error names nothing that the request still has and can do without. */
const char *tb_hints_drop(tb_assignment_t *assignment, const tb_target_t *target,
                          const tb_turn_error_t *error);
