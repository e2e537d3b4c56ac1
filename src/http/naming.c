#include "http/naming.h"

#include "core/clock.h"
#include "core/crypto.h"
#include "http/error.h"

#include <stdio.h>

/* Codex's subagents share `session-id`, so it counts only where there is nothing better. */
static const char *const session_headers[] = {
    "x-claude-code-session-id", "thread-id", "x-session-id", "session-id", "session_id",
};

bool tb_conversation_of_head(const tb_http_head_t *head, char name[TB_CONVERSATION_SIZE],
                             tb_api_error_t *error) {
    tb_str_t given = tb_http_head_get(head, "x-tightbeam-conversation");
    if (given.len > 0 && !tb_conversation_name_valid(given))
        return tb_http_fail(error, 400,
                            "the header x-tightbeam-conversation is no valid name; use 1 to %d "
                            "letters, digits, \"_\" and \"-\"",
                            TB_CONVERSATION_NAME_MAX);
    for (size_t i = 0; given.len == 0 && i < TB_COUNT(session_headers); i++)
        given = tb_http_head_get(head, session_headers[i]);
    if (given.len == 0 || tb_conversation_name_valid(given))
        tb_str_copy(name, TB_CONVERSATION_SIZE, given);
    else
        snprintf(name, TB_CONVERSATION_SIZE, "%.32s", tb_sha256(given).hex);
    return true;
}

void tb_conversation_new_name(char name[TB_CONVERSATION_SIZE]) {
    const tb_timestamp_t now = tb_clock_timestamp(tb_clock_utc());
    const char *at = now.text;
    snprintf(name, TB_CONVERSATION_SIZE, "%.4s%.2s%.2s-%.2s%.2s%.2s-%.12s", at, at + 5, at + 8,
             at + 11, at + 14, at + 17, tb_random_id().hex);
}
