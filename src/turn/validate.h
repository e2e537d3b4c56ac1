/* Checks what comes from outside, and turns it into records that any later turn can use: valid
 * UTF-8, JSON that is JSON, and images labelled by their bytes. */
#pragma once

#include "history/layout.h"
#include "history/record.h"
#include "history/turn.h"

/* Why a request was not accepted. */
typedef enum {
    TB_STATUS_ACCEPTED,
    TB_STATUS_INVALID,
    TB_STATUS_UNKNOWN, /* A model, or a turn that a Job names. */
    TB_STATUS_OVER_LIMIT,
    TB_STATUS_UNAVAILABLE,
    TB_STATUS_DAMAGED,
    TB_STATUS_DENIED,
} tb_status_t;
#define TB_STATUS_COUNT (TB_STATUS_DENIED + 1)

/* A request that has been checked. Its records do not have their turn's number yet. */
typedef struct {
    char conversation[TB_CONVERSATION_SIZE];
    tb_record_t *start;
    tb_record_t *system, *tools, *remote_tools; /* NULL if it brings none. */
    tb_records_t messages;
    size_t size; /* About how many bytes it adds to the log. */
} tb_valid_request_t;

/* Free `intake` whatever the verdict. */
tb_status_t tb_validate_request(const tb_request_t *request, tb_valid_request_t *intake,
                                tb_err_t *err);
void tb_valid_request_free(tb_valid_request_t *intake);

/* A Job's answer. On failure returns NULL and fills `err`. */
tb_record_t *tb_validate_answer(const tb_answer_t *answer, uint64_t turn, tb_err_t *err);
/* A copy in `pool`, as valid UTF-8. */
tb_str_t tb_validate_text(tb_pool_t *pool, tb_str_t text);
