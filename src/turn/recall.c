/* A recall waits in a conversation's queue as a relayed turn does, but only reads. */
#include "core/memory_account.h"
#include "turn/erasing.h"
#include "turn/kind.h"
#include "turn/relayed.h"

#include <stdlib.h>

typedef struct tb_recall_wait {
    tb_queue_place_t place;
    char conversation_name[TB_CONVERSATION_SIZE];
    tb_recall_t *recall;
} recall_wait_t;

static void leave(recall_wait_t *wait) {
    tb_queue_leave(&wait->place);
    free(wait);
}

static void on_load_failed(tb_queue_place_t *place, tb_status_t status, const char *cause) {
    recall_wait_t *wait = TB_OWNER(place, recall_wait_t, place);
    wait->recall->wait = NULL;
    wait->recall->refuse(wait->recall, status, cause);
    leave(wait);
}

static void on_ready(tb_queue_place_t *place) {
    recall_wait_t *wait = TB_OWNER(place, recall_wait_t, place);
    tb_conversation_t *conversation = tb_queue_conversation(place);
    const tb_relayed_history_t *history = tb_conversation_relayed_history(conversation);
    if (wait->recall->needs_whole_log && tb_relayed_history_is_partial(history)) {
        if (!tb_relayed_history_whole_fits(history, tb_memory_limit())) {
            on_load_failed(place, TB_STATUS_INVALID,
                           "the request refers to no recent response or item, and the older ones "
                           "of the conversation do not fit in memory; send the items themselves, "
                           "or have the operator raise max_memory_mib");
            return;
        }
        tb_conversation_need_whole_log(conversation);
        tb_queue_put_back(place);
        return;
    }
    wait->recall->wait = NULL;
    wait->recall->loaded(wait->recall, history);
    leave(wait);
}

void tb_recall_start(tb_turns_t *turns, const char *conversation_name, tb_recall_t *recall) {
    static const tb_queue_handlers_t handlers = {.ready = on_ready, .load_failed = on_load_failed};
    if (tb_turns_are_erasing(turns, conversation_name)) {
        recall->refuse(recall, TB_STATUS_UNKNOWN, TB_ERASED_TEXT);
        return;
    }
    recall_wait_t *wait = recall->wait = tb_alloc(sizeof *wait);
    tb_str_copy(wait->conversation_name, TB_CONVERSATION_SIZE, tb_str(conversation_name));
    wait->place = (tb_queue_place_t){&handlers, .conversation_name = wait->conversation_name};
    wait->recall = recall;
    tb_queue_join(tb_turns_queues(turns), &wait->place);
}

void tb_recall_cancel(tb_recall_t *recall) {
    if (recall->wait)
        leave(recall->wait);
    recall->wait = NULL;
}
