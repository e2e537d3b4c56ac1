/* Reads a provider's error, in any of the shapes that servers give it, and has wording.h
 * find its kind: for example a wrong setting, a prompt that is too long, or content that is
 * refused. */
#pragma once

#include "provider/provider.h"

/* Whether an event or body that came under status 200 reports an error. */
bool tb_refusal_is(const tb_json_t *value);
bool tb_refusal_is_in(tb_str_t body); /* The same for a text, which need not be JSON. */
/* `status` is the response's HTTP status. If it is 200, the error's code is worked out from `body`,
 * which need not be JSON. The message lies in the turn's pool; it is not shortened, and may hold
 * the key. */
tb_turn_error_t tb_refusal_read(const tb_translation_t *tr, int status, tb_str_t body);
/* The error for a redirect, or for a success whose body is not what the API gives. `found` says
 * what is wrong with such a body. */
tb_turn_error_t tb_refusal_of_address(const tb_translation_t *tr, int status, const char *found);
