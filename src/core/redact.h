/* Removes credentials from text that came from a service which knows them.
 *
 * An agent can often make a service repeat a text of the agent's choice. If we blanked whatever
 * matches the start of a secret, the result would tell the agent whether a guess at the next
 * character was right. So text is compared only with the whole secret, and the comparison takes no
 * longer for a guess that is nearly right.
 *
 * A service may also quote a secret in part. Such a part is recognized by its form alone, never by
 * comparing it with the secret. A word that looks like a key (see looks_like_key) is blanked if:
 *
 *   - it starts with the secret's public label, such as "sk-" or "ghp_"; or
 *   - the text is an error message, and "..." follows the word; or
 *   - the text is an error message over the size limit, and the word is its last. The code that
 *     read the message may have cut it there. */
#pragma once

#include "core/pool.h"

#define TB_REDACTED "[redacted]"

typedef struct {
    const tb_str_t *items; /* Any may be empty. */
    size_t count;
} tb_secrets_t;

typedef struct {
    tb_secrets_t secrets;
    bool is_error_message;
    size_t max; /* The size limit of the result, in bytes. */
} tb_redaction_t;

/* Returns valid UTF-8 with TB_REDACTED in place of each secret, also where the secret is escaped as
 * in JSON or in a URL. The text is cut to size only after that, so the cut exposes nothing. */
tb_str_t tb_redact_with(tb_pool_t *pool, tb_str_t text, const tb_redaction_t *redaction);
/* The same, for an error message and one secret. */
tb_str_t tb_redact(tb_pool_t *pool, tb_str_t text, tb_str_t secret, size_t max);
/* True if `bytes` contain the whole secret, unescaped. For data that cannot be blanked. */
bool tb_contains_secret(tb_str_t bytes, tb_str_t secret);
bool tb_contains_any_secret(tb_str_t bytes, tb_secrets_t secrets);
/* Returns `text` with `replacement` wherever `word` stands, in any letter case, and not as a part
 * of a longer word. */
tb_str_t tb_conceal(tb_pool_t *pool, tb_str_t text, tb_str_t word, const char *replacement);
