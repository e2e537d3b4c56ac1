/* Reads a provider's error, in any of the shapes that servers give it, and finds its kind: for
 * example a wrong setting, a prompt that is too long, or content that is refused. */
#pragma once

#include "provider/provider.h"

/* Whether an event or body that came under status 200 reports an error. */
bool tb_refusal_is(const tb_json_t *value);
/* `status` is the response's HTTP status. If it is 200, the error's code is worked out from `body`,
 * which need not be JSON. The message lies in the turn's pool; it is not shortened, and may hold
 * the key. */
tb_turn_error_t tb_refusal_read(const tb_translation_t *tr, int status, tb_str_t body);
