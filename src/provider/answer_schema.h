/* The schema of an answer, for the providers that enforce only a part of JSON Schema. */
#pragma once

#include "provider/provider.h"

/* The schema as Anthropic takes it. Each object gets "additionalProperties":false, and "oneOf"
 * becomes "anyOf". A keyword that is not supported moves into the description beside it, with a
 * note. The turn is refused for an object that names no properties, which could then only be {}.
 * The result lies in the turn's pool. */
tb_str_t tb_answer_schema_close(tb_translation_t *tr, tb_str_t schema);
/* Whether OpenAI takes the schema with "strict":true, without which it does not enforce it. Notes
 * that if it does not. */
bool tb_answer_schema_is_strict(tb_translation_t *tr, tb_str_t schema);
