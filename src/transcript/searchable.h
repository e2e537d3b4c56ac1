/* What a search can find in one record. This needs nothing from earlier lines, because a relayed
 * request's line holds exactly the messages that are new in its conversation. */
#pragma once

#include "history/record.h"

typedef enum {
    TB_SEARCHABLE_MESSAGE,
    TB_SEARCHABLE_CALL,
    TB_SEARCHABLE_RESULT
} tb_searchable_kind_t;

/* Valid only during the call that passes it. */
typedef struct {
    tb_searchable_kind_t kind;
    tb_role_t role;
    bool is_system; /* A relayed message whose role is "system" or "developer". */
    /* An assistant's text or call in a relayed request. Mostly it repeats an answer, which an
     * earlier record has given already; but the agent may also have made it up. */
    bool is_sent_back;
    tb_str_t text;    /* A message's or result's text blocks, one on each line; a call's input. */
    tb_str_t tool;    /* Of a call, and of a result that names it. */
    tb_str_t call_id; /* Of a call, or of the call that a result answers. */
    bool is_error;    /* Of a result. */
} tb_searchable_t;

typedef void tb_searchable_fn(void *context, const tb_searchable_t *item);

/* Passes the record's items in order. A message with no text is left out, but no call or result. */
void tb_searchable_each(const tb_record_t *record, tb_searchable_fn *take, void *context);
