/* The `resources` of a Job's container: those of its model or channel, with defaults. */
#pragma once

#include "json/json.h"

/* Adds the member "resources". `given` may be NULL. If it has no limit on memory, the limit is
 * `memory_mib`, or the request if that is larger. 0 adds no limit. */
void tb_job_resources_put(tb_buf_t *out, const tb_json_t *given, uint32_t memory_mib);
