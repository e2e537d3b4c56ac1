#include "http/naming.h"

#include "core/clock.h"
#include "core/crypto.h"
#include "http/error.h"

#include <stdio.h>

#define HASHED_NAME_LENGTH 32

/* Codex's subagents share `session-id`, so it counts only where there is nothing better. */
static const char *const session_headers[] = {
    "x-claude-code-session-id", "thread-id", "x-session-id", "session-id", "session_id",
};

bool tb_conversation_of_head(const tb_http_head_t *head, tb_str_t client,
                             char id[TB_CONVERSATION_SIZE], tb_api_error_t *error) {
    tb_str_t given = tb_http_head_get(head, "x-tightbeam-conversation");
    if (given.len > 0 && !tb_conversation_name_valid(given))
        return tb_http_fail(error, 400,
                            "the header x-tightbeam-conversation is no valid name; use 1 to %d "
                            "letters, digits, \"_\" and \"-\"",
                            TB_CONVERSATION_NAME_MAX);
    for (size_t i = 0; given.len == 0 && i < TB_COUNT(session_headers); i++)
        given = tb_http_head_get(head, session_headers[i]);
    if (given.len == 0) {
        id[0] = '\0';
    } else if (tb_conversation_name_valid(given)) {
        tb_conversation_id(id, client, given);
    } else {
        const tb_hash_t hash = tb_sha256(given);
        tb_conversation_id(id, client, (tb_str_t){hash.hex, HASHED_NAME_LENGTH});
    }
    return true;
}

void tb_conversation_new_id(tb_str_t client, char id[TB_CONVERSATION_SIZE]) {
    const tb_timestamp_t now = tb_clock_timestamp(tb_clock_utc());
    const char *at = now.text;
    char name[TB_CONVERSATION_NAME_MAX + 1];
    snprintf(name, sizeof name, "%.4s%.2s%.2s-%.2s%.2s%.2s-%.12s", at, at + 5, at + 8, at + 11,
             at + 14, at + 17, tb_random_id().hex);
    tb_conversation_id(id, client, tb_str(name));
}
