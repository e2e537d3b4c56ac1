/* Checks what comes from outside, and turns it into records that any later turn can use: valid
 * UTF-8, JSON that is JSON, and images and documents labelled by their bytes. */
#pragma once

#include "history/layout.h"
#include "history/record.h"
#include "history/turn.h"
#include "turn/status.h"

typedef enum {
    TB_FOR_AGENT,
    /* These are Tightbeam's own, and call no model. */
    TB_FOR_RESET,   /* Empties the history. */
    TB_FOR_CANCEL,  /* Closes the open calls of a task, and logs that it was cancelled. */
    TB_FOR_RESULTS, /* Logs the results of remote tools, ahead of the agent's next turn. */
} tb_turn_purpose_t;

/* A request that has been checked. Its records do not have their turn's number yet. */
typedef struct {
    char conversation[TB_CONVERSATION_SIZE]; /* Its id. */
    tb_record_t *start;
    tb_record_t *system, *tools, *remote_tools; /* NULL if the request has none. */
    tb_records_t messages;
    size_t size; /* About how many bytes it adds to the log. */

    /* These two are for the caller to set. */
    tb_turn_purpose_t purpose;
    /* The first turn for a person's message, so it retries no earlier turn. */
    bool has_new_message;
} tb_valid_request_t;

/* Fills `id`. If the request's name for it is not valid, returns false and leaves `id` empty. */
bool tb_request_conversation(const tb_request_t *request, char id[TB_CONVERSATION_SIZE]);

/* Free `valid` whatever the status is. */
tb_status_t tb_validate_request(const tb_request_t *request, tb_valid_request_t *valid,
                                tb_err_t *err);
void tb_valid_request_free(tb_valid_request_t *valid);

/* Checks a Job's answer. On failure returns NULL and fills `err`. */
tb_record_t *tb_validate_answer(const tb_answer_t *answer, uint64_t turn, tb_err_t *err);
/* A copy in `pool`, as valid UTF-8. */
tb_str_t tb_validate_text(tb_pool_t *pool, tb_str_t text);
