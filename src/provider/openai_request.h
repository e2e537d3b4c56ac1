/* Requests to OpenAI's Chat Completions API, and to the servers that imitate it.
 *
 * An answer's provider state holds what some of those servers need sent back:
 * - "reasoning_content" or "reasoning", and "reasoning_details": the message's members of these
 * names.
 * - "extra_content": a list with that member of each tool call, or null for a call without it. */
#pragma once

#include "provider/provider.h"
#include "provider/schema.h"

void tb_openai_request(tb_translation_t *tr, const tb_assignment_t *assignment, tb_post_t *post);

tb_tool_rules_t tb_openai_tool_rules(const tb_translation_t *tr, tb_cutbacks_t cutbacks);
bool tb_openai_is_vendor(const tb_url_t *url);                /* OpenAI itself, or Azure. */
const char *tb_openai_limit_field(const tb_target_t *target); /* In a Chat request. */
