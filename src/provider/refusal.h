/* Reads a provider's error, in any of the shapes that servers give it, and says whose fault it is.
 */
#pragma once

#include "provider/provider.h"

/* Whether an event or body that came under status 200 reports an error. */
bool tb_refusal_is(const json_t *value);
/* `status` is that of the response. If it is 200, the nearest one is taken from `body`, which need
 * not be JSON. The message lies in the turn's pool, and is neither cut nor cleared of the key. */
tb_turn_error_t tb_refusal_read(const tb_translation_t *tr, int status, tb_str_t body);
