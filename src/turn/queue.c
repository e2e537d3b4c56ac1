#include "turn/queue.h"

#include <stdlib.h>

struct tb_queues {
    const tb_host_t *host;
    tb_conversation_cache_t *cache;
    tb_map_t by_name;
};

typedef struct tb_queue {
    char name[TB_CONVERSATION_SIZE];
    tb_queues_t *queues;
    tb_conversation_t *conversation;
    tb_queue_place_t *running; /* Of the turns that run one at a time. */
    tb_list_t waiting;         /* The others of those. */
    tb_list_t waiting_side_by_side;
    tb_list_t appending; /* In the order of their appends. */
    size_t length;
    bool is_in_handler; /* The queue is then not freed, even if its last turn leaves. */
    bool has_lost_race; /* A relayed turn has, and the conversation has not been taken since. */
    size_t turns_before_giving_back; /* Of the relayed turns that it was then taken for. */
} queue_t;

#define PLACE_OF(each) TB_OWNER(each, tb_queue_place_t, link)

static void free_if_empty(queue_t *queue) {
    if (queue->length > 0 || queue->is_in_handler)
        return;
    tb_map_remove(&queue->queues->by_name, queue);
    tb_conversation_release(queue->conversation);
    free(queue);
}

/* ---- Which turn is next ---- */

static bool answers_one_of(const tb_valid_request_t *request, const tb_map_t *call_ids) {
    for (size_t i = 0; i < request->messages.count; i++) {
        const tb_message_t *msg = &request->messages.items[i]->message.msg;
        if (msg->role == TB_TOOL && tb_map_get(call_ids, msg->call_id.ptr))
            return true;
    }
    return false;
}

static tb_queue_place_t *pick_next(const queue_t *queue) {
    tb_map_t open_calls = {0};
    if (queue->length > 1)
        tb_history_open_calls(tb_conversation_history(queue->conversation), &open_calls);
    tb_link_t *link = tb_list_first(&queue->waiting);
    while (link && !answers_one_of(PLACE_OF(link)->request, &open_calls))
        link = tb_list_next(&queue->waiting, link);
    tb_map_clear(&open_calls);
    return PLACE_OF(link ? link : tb_list_first(&queue->waiting));
}

/* In a conversation of the HTTP API the turn will be refused, and a load must not start beside the
 * appends that may be under way there. */
static bool needs_router_log(const tb_queue_place_t *place) {
    return place->request && tb_turn_routes(place->request->start) &&
           tb_conversation_api(place->queue->conversation) != TB_API_HTTP;
}

static bool has_own_turn_to_start(const queue_t *queue) {
    return !queue->running && tb_list_first(&queue->waiting);
}

/* Whether the next turn can use the conversation now. If not, a handler will follow. */
static bool prepare_conversation(const queue_t *queue) {
    tb_conversation_t *conversation = queue->conversation;
    if (!tb_conversation_is_shared(conversation)) {
        if (tb_conversation_is_stale(conversation))
            tb_conversation_reload(conversation);
        return tb_conversation_is_ready(conversation);
    }
    if (queue->running)
        return tb_conversation_is_ready(conversation);
    const bool is_own = has_own_turn_to_start(queue);
    const tb_link_t *first = tb_list_first(is_own ? &queue->waiting : &queue->waiting_side_by_side);
    return tb_conversation_catch_up(conversation, PLACE_OF(first)->joined,
                                    is_own || queue->has_lost_race);
}

/* Returns false if no turn can stop waiting now. */
static bool let_next_turn_go(queue_t *queue) {
    tb_link_t *side_by_side = tb_list_first(&queue->waiting_side_by_side);
    /* Relayed turns that wait for each other's appends might never leave it a gap. */
    if (has_own_turn_to_start(queue) && tb_conversation_is_shared(queue->conversation))
        side_by_side = NULL;
    if ((!side_by_side && !has_own_turn_to_start(queue)) || !prepare_conversation(queue))
        return false;
    tb_queue_place_t *next = side_by_side ? PLACE_OF(side_by_side) : pick_next(queue);
    if (needs_router_log(next) && !tb_conversation_has_router_log(queue->conversation)) {
        tb_conversation_load_router_log(queue->conversation);
        return false;
    }
    tb_list_remove(&next->link);
    if (!side_by_side)
        queue->running = next;
    else if (queue->turns_before_giving_back > 0)
        queue->turns_before_giving_back--;
    next->handlers->ready(next);
    return true;
}

static void give_back_if_unneeded(queue_t *queue) {
    if (queue->running || tb_list_first(&queue->waiting) ||
        tb_list_first(&queue->waiting_side_by_side))
        return;
    queue->has_lost_race = false;
    tb_conversation_give_back(queue->conversation);
}

/* Lets turns go until the rest have to wait for something. May free the queue. */
static void advance(queue_t *queue) {
    queue->is_in_handler = true;
    while (let_next_turn_go(queue))
        continue;
    give_back_if_unneeded(queue);
    queue->is_in_handler = false;
    free_if_empty(queue);
}

/* ---- What the conversation tells ---- */

/* If only the router's log cannot be read, the other turns go on. */
static void fail_waiting_turns(const queue_t *queue, const tb_list_t *waiting,
                               tb_log_status_t status, const char *cause) {
    const bool has_history = tb_conversation_is_ready(queue->conversation);
    const tb_status_t refusal = status == TB_LOG_DAMAGED || status == TB_LOG_LOST
                                    ? TB_STATUS_DAMAGED
                                    : TB_STATUS_UNAVAILABLE;
    TB_LIST_EACH (link, waiting)
        if (!has_history || needs_router_log(PLACE_OF(link)))
            PLACE_OF(link)->handlers->load_failed(PLACE_OF(link), refusal, cause);
}

static bool waits_for_database(tb_queue_place_t *place) {
    return place->handlers->waits_for_database && place->handlers->waits_for_database(place);
}

static void fail_impatient_turns(const tb_list_t *waiting, const char *cause) {
    TB_LIST_EACH (link, waiting)
        if (!waits_for_database(PLACE_OF(link)))
            PLACE_OF(link)->handlers->load_failed(PLACE_OF(link), TB_STATUS_UNAVAILABLE, cause);
}

/* When these turns were admitted, it was not known that another runs elsewhere. */
static void refuse_turns_past_limit(const queue_t *queue) {
    const size_t limit = tb_host_conf(queue->queues->host)->turns.max_queued;
    tb_err_t cause;
    tb_err_set(&cause, TB_QUEUE_FULL_FORMAT, tb_conversation_id_name(tb_str(queue->name)).ptr,
               limit);
    size_t count = 0;
    TB_LIST_EACH (link, &queue->waiting)
        if (PLACE_OF(link)->request->purpose == TB_FOR_AGENT && ++count > limit)
            PLACE_OF(link)->handlers->load_failed(PLACE_OF(link), TB_STATUS_OVER_LIMIT, cause.text);
}

static void note_hold_after_lost_race(queue_t *queue) {
    if (!queue->has_lost_race || !tb_conversation_is_held(queue->conversation))
        return;
    queue->has_lost_race = false;
    queue->turns_before_giving_back = 0;
    TB_LIST_EACH (link, &queue->waiting_side_by_side)
        queue->turns_before_giving_back++;
}

static void on_loaded(void *owner, tb_log_status_t status, const char *cause) {
    queue_t *queue = owner;
    queue->is_in_handler = true;
    if (status == TB_LOG_DONE) {
        note_hold_after_lost_race(queue);
    } else if (status == TB_LOG_HELD) {
        refuse_turns_past_limit(queue);
    } else if (status == TB_LOG_AWAY) {
        fail_impatient_turns(&queue->waiting, cause);
        fail_impatient_turns(&queue->waiting_side_by_side, cause);
    } else if (status != TB_LOG_REPLACED) {
        fail_waiting_turns(queue, &queue->waiting, status, cause);
        fail_waiting_turns(queue, &queue->waiting_side_by_side, status, cause);
    }
    advance(queue);
}

static void on_may_retry(void *queue) {
    advance(queue);
}

/* The turn that appends stays in the queue, and so the queue stays too. */
static bool on_append_waits(void *owner, const char *cause) {
    queue_t *queue = owner;
    queue->is_in_handler = true;
    fail_impatient_turns(&queue->waiting, cause);
    fail_impatient_turns(&queue->waiting_side_by_side, cause);
    queue->is_in_handler = false;
    return waits_for_database(PLACE_OF(tb_list_first(&queue->appending)));
}

/* A success is the oldest append's, and a failure is that of all. */
static void on_appended(void *owner, tb_log_status_t status, const char *cause) {
    queue_t *queue = owner;
    queue->is_in_handler = true;
    if (status == TB_LOG_BEHIND || status == TB_LOG_HOLD_LOST)
        queue->has_lost_race |= !queue->running;
    do {
        tb_queue_place_t *place = PLACE_OF(tb_list_first(&queue->appending));
        tb_list_remove(&place->link);
        place->handlers->appended(place, status, cause);
    } while (status != TB_LOG_DONE && tb_list_first(&queue->appending));
    advance(queue);
}

/* ---- Joining and leaving ---- */

static queue_t *need_queue(tb_queues_t *queues, const char *name) {
    static const tb_conversation_handlers_t handlers = {.loaded = on_loaded,
                                                        .appended = on_appended,
                                                        .may_retry = on_may_retry,
                                                        .append_waits = on_append_waits};
    queue_t *queue = tb_map_get(&queues->by_name, name);
    if (queue)
        return queue;
    queue = tb_alloc(sizeof *queue);
    tb_str_copy(queue->name, sizeof queue->name, tb_str(name));
    queue->queues = queues;
    tb_list_init(&queue->waiting);
    tb_list_init(&queue->waiting_side_by_side);
    tb_list_init(&queue->appending);
    tb_map_add(&queues->by_name, queue);
    queue->conversation = tb_conversation_acquire(queues->cache, name, &handlers, queue);
    return queue;
}

static void start_waiting(tb_queue_place_t *place, bool is_first) {
    queue_t *queue = place->queue;
    tb_list_t *waiting = place->request ? &queue->waiting : &queue->waiting_side_by_side;
    if (is_first)
        tb_list_prepend(waiting, &place->link);
    else
        tb_list_append(waiting, &place->link);
    if (!queue->is_in_handler)
        advance(queue);
}

void tb_queue_join(tb_queues_t *queues, tb_queue_place_t *place) {
    place->queue = need_queue(queues, place->conversation_name);
    place->queue->length++;
    place->joined = tb_conversation_moment(place->queue->conversation);
    tb_log(TB_DEBUG, "conversation \"%s\": queued a turn", place->conversation_name);
    start_waiting(place, place->request && place->request->purpose == TB_FOR_RESET);
}

void tb_queue_leave(tb_queue_place_t *place) {
    queue_t *queue = place->queue;
    tb_list_remove(&place->link);
    if (queue->running == place) {
        queue->running = NULL;
        tb_conversation_give_back(queue->conversation); /* Other replicas may have waited longer. */
    }
    queue->length--;
    free_if_empty(queue);
}

void tb_queue_put_back(tb_queue_place_t *place) {
    if (place->queue->running == place)
        place->queue->running = NULL;
    start_waiting(place, true);
}

void tb_queue_wait(tb_queue_place_t *place) {
    start_waiting(place, false);
}

void tb_queue_append(tb_queue_place_t *place, tb_log_kind_t log, tb_records_t *records,
                     bool is_last) {
    queue_t *queue = place->queue;
    if (place->request ? is_last : queue->turns_before_giving_back == 0)
        tb_conversation_give_back_with_append(queue->conversation);
    tb_list_append(&queue->appending, &place->link);
    tb_conversation_append(queue->conversation, log, records);
}

tb_conversation_t *tb_queue_conversation(const tb_queue_place_t *place) {
    return place->queue->conversation;
}

size_t tb_queue_length(const tb_queues_t *queues, const char *conversation_name) {
    const queue_t *queue = tb_map_get(&queues->by_name, conversation_name);
    return queue ? queue->length + tb_conversation_is_held_elsewhere(queue->conversation) : 0;
}

tb_queues_t *tb_queues_new(const tb_host_t *host, tb_conversation_cache_t *cache) {
    tb_queues_t *queues = tb_alloc(sizeof *queues);
    queues->host = host;
    queues->cache = cache;
    return queues;
}

void tb_queues_free(tb_queues_t *queues) {
    free(queues);
}
