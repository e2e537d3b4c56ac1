/* Finds what a request's references stand for (protocol/references.h). It looks in the request's
 * own conversation first, and then asks the store which conversation has an id that is missing. */
#pragma once

#include "protocol/references.h"
#include "turn/turn.h"

typedef struct tb_resolver tb_resolver_t;

/* Runs from the loop. `error` is NULL if the search is over, though some ids may be unknown. */
typedef void tb_resolved_t(void *ctx, const tb_api_error_t *error);

/* Copies the ids. `conversation` is the id of the request's own, or "". Only the conversations of
 * `client` are searched. */
tb_resolver_t *tb_resolver_start(tb_turns_t *turns, const tb_references_t *references,
                                 tb_str_t client, const char *conversation, tb_resolved_t *resolved,
                                 void *ctx);
const tb_references_t *tb_resolver_references(const tb_resolver_t *resolver);
/* The first conversation in which anything was found, or "". */
const char *tb_resolver_conversation(const tb_resolver_t *resolver);
void tb_resolver_free(tb_resolver_t *resolver); /* Accepts NULL. `resolved` may call this. */
