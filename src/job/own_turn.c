#include "job/own_turn.h"

#include "provider/completion.h"

#define ACK_WAIT (60 * TB_SECOND)

typedef struct {
    tb_llm_turn_t *turn;
    tb_completion_t *completion;
} own_t;

static void on_event(void *ctx, const tb_event_t *event) {
    const own_t *own = ctx;
    tb_llm_turn_send(own->turn, event);
}

static bool on_head(void *ctx, int status, const tb_http_call_t *call) {
    const own_t *own = ctx;
    return tb_completion_head(own->completion, status, tb_http_header(call, "content-type"));
}

static bool on_body(void *ctx, tb_str_t bytes) {
    const own_t *own = ctx;
    tb_completion_feed(own->completion, bytes);
    const tb_event_t *ending = tb_completion_ending(own->completion);
    if (ending && ending->type == TB_EVENT_ERROR)
        tb_llm_turn_end(own->turn, ending);
    if (!ending)
        tb_llm_turn_report_usage(own->turn, tb_completion_usage(own->completion));
    return ending != NULL;
}

static void on_ended(void *ctx, const tb_turn_error_t *cause) {
    const own_t *own = ctx;
    tb_completion_end(own->completion, cause);
    tb_llm_turn_end(own->turn, tb_completion_ending(own->completion));
}

static size_t measure(void *ctx) {
    const own_t *own = ctx;
    return own->completion ? tb_completion_size(own->completion) : 0;
}

static void free_turn(void *ctx) {
    const own_t *own = ctx;
    tb_completion_free(own->completion);
}

void tb_own_turn_start(tb_llm_turns_t *turns, const tb_refused_fields_t *refused,
                       const tb_assignment_t *assignment) {
    static const tb_llm_turn_handlers_t handlers = {.head = on_head,
                                                    .body = on_body,
                                                    .ended = on_ended,
                                                    .size = measure,
                                                    .free = free_turn,
                                                    .ack_wait = ACK_WAIT};
    tb_pool_t *pool = tb_pool_new();
    own_t *own = TB_NEW(pool, own_t, 1);
    own->turn = tb_llm_turn_claim(turns, pool, assignment->turn_id, &handlers, own);
    const tb_credential_t *credential = tb_llm_turn_read_credential(own->turn, assignment);
    if (!credential)
        return;
    own->completion = tb_completion_new(pool, &credential->target, on_event, own);
    tb_assignment_t sent = *assignment;
    if (tb_refused_fields_has(refused, &credential->target, TB_ENDPOINT_CHAT))
        sent.cutbacks |= TB_NO_OPTIONAL_FIELDS;
    tb_post_t post;
    if (tb_completion_begin(own->completion, &sent, &post))
        tb_llm_turn_post(own->turn, &post);
    else
        tb_llm_turn_end(own->turn, tb_completion_ending(own->completion));
}
