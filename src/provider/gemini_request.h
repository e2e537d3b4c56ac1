/* Requests to Google's Gemini API.
 *
 * An answer's provider state has "parts", in the order in which they came. Each stands for a part
 * of the message, as {"bytes":N} of its text or {"call_has_id":BOOL}, or is {"thought":TEXT}. Any
 * may have a "signature". */
#pragma once

#include "provider/provider.h"

void tb_gemini_request(tb_translation_t *tr, const tb_assignment_t *assignment, tb_post_t *post);

tb_str_t tb_gemini_model_id(tb_str_t model); /* Without "models/" before it. */
