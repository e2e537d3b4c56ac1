#include "turn/queue.h"

#include <stdlib.h>

struct tb_queues {
    tb_conversation_cache_t *cache;
    const tb_queue_handlers_t *handlers;
    tb_map_t by_name;
};

typedef struct tb_queue {
    char name[TB_CONVERSATION_SIZE];
    tb_queues_t *queues;
    tb_conversation_t *conversation;
    tb_queue_place_t *running;
    tb_list_t waiting;
    size_t length;
    bool is_in_handler; /* The queue is then not freed, even if its last turn leaves. */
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

static bool needs_router_log(const tb_queue_place_t *place) {
    return tb_turn_routes(place->request->start);
}

/* Begins turns until one of them has to wait for something. May free the queue. */
static void advance(queue_t *queue) {
    queue->is_in_handler = true;
    while (!queue->running && queue->length > 0 && tb_conversation_is_ready(queue->conversation)) {
        tb_queue_place_t *next = pick_next(queue);
        if (needs_router_log(next) && !tb_conversation_has_router_log(queue->conversation)) {
            tb_conversation_load_router_log(queue->conversation);
            break;
        }
        tb_list_remove(&next->link);
        queue->running = next;
        queue->queues->handlers->begin(next);
    }
    queue->is_in_handler = false;
    free_if_empty(queue);
}

/* ---- What the conversation tells ---- */

/* If only the router's log cannot be read, the other turns go on. */
static void fail_waiting_turns(queue_t *queue, tb_log_status_t status, const char *cause) {
    const bool has_history = tb_conversation_is_ready(queue->conversation);
    TB_LIST_EACH (link, &queue->waiting)
        if (!has_history || needs_router_log(PLACE_OF(link)))
            queue->queues->handlers->load_failed(PLACE_OF(link), status, cause);
}

static void on_loaded(void *owner, tb_log_status_t status, const char *cause) {
    queue_t *queue = owner;
    queue->is_in_handler = true;
    if (status != TB_LOG_DONE)
        fail_waiting_turns(queue, status, cause);
    advance(queue);
}

static void on_appended(void *owner, tb_log_status_t status, const char *cause) {
    queue_t *queue = owner;
    queue->is_in_handler = true;
    queue->queues->handlers->appended(queue->running, status, cause);
    if (status != TB_LOG_DONE && queue->length > 0)
        tb_conversation_reload(queue->conversation);
    advance(queue);
}

/* ---- Joining and leaving ---- */

static queue_t *need_queue(tb_queues_t *queues, const char *name) {
    static const tb_conversation_handlers_t handlers = {.loaded = on_loaded,
                                                        .appended = on_appended};
    queue_t *queue = tb_map_get(&queues->by_name, name);
    if (queue)
        return queue;
    queue = tb_alloc(sizeof *queue);
    tb_str_copy(queue->name, sizeof queue->name, tb_str(name));
    queue->queues = queues;
    tb_list_init(&queue->waiting);
    tb_map_add(&queues->by_name, queue);
    queue->conversation = tb_conversation_acquire(queues->cache, name, &handlers, queue);
    return queue;
}

void tb_queue_join(tb_queues_t *queues, tb_queue_place_t *place) {
    queue_t *queue = need_queue(queues, place->request->conversation);
    place->queue = queue;
    if (place->request->is_reset)
        tb_list_prepend(&queue->waiting, &place->link);
    else
        tb_list_append(&queue->waiting, &place->link);
    queue->length++;
    tb_log(TB_DEBUG, "conversation \"%s\": queued a turn", queue->name);
    advance(queue);
}

void tb_queue_leave(tb_queue_place_t *place) {
    queue_t *queue = place->queue;
    tb_list_remove(&place->link);
    if (queue->running == place)
        queue->running = NULL;
    queue->length--;
    free_if_empty(queue);
}

void tb_queue_put_back(tb_queue_place_t *place) {
    place->queue->running = NULL;
    tb_list_prepend(&place->queue->waiting, &place->link);
}

tb_conversation_t *tb_queue_conversation(const tb_queue_place_t *place) {
    return place->queue->conversation;
}

size_t tb_queue_length(const tb_queues_t *queues, const char *conversation_name) {
    const queue_t *queue = tb_map_get(&queues->by_name, conversation_name);
    return queue ? queue->length : 0;
}

tb_queues_t *tb_queues_new(tb_conversation_cache_t *cache, const tb_queue_handlers_t *handlers) {
    tb_queues_t *queues = tb_alloc(sizeof *queues);
    *queues = (tb_queues_t){.cache = cache, .handlers = handlers};
    return queues;
}

void tb_queues_free(tb_queues_t *queues) {
    free(queues);
}
