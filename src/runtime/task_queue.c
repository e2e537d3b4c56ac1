#include "runtime/task_queue.h"

#include "core/log.h"

#include <stdlib.h>

#define RUNNING_MAX 32
#define TASKS_MAX 512
#define CHAT_TASKS_MAX 16
#define IDLE_CHATS_MAX 1024
#define ENTRY_OF(each) TB_OWNER(each, entry_t, link)
#define CHAT_OF(each) TB_OWNER(each, chat_t, link)

typedef struct {
    tb_link_t link;
    tb_buf_t conversation;
    tb_buf_t current_agent; /* Its name. */
    /* Above 1 only if the inbox has given up on the running task and delivered the next message. */
    size_t task_count;
    bool is_running;
} chat_t;

typedef struct {
    tb_link_t link;
    chat_t *chat;
    tb_runtime_task_t *task;
} entry_t;

static struct {
    const tb_runtime_task_conf_t *conf;
    /* Tasks are in order of arrival, and chats in order of last use. */
    tb_list_t entries, chats;
    size_t task_count, running, chat_count;
} queue;

/* ---- Conversations ---- */

static void drop_chat(chat_t *chat) {
    tb_list_remove(&chat->link);
    queue.chat_count--;
    tb_buf_free(&chat->conversation);
    tb_buf_free(&chat->current_agent);
    free(chat);
}

static chat_t *chat_for(tb_str_t conversation) {
    TB_LIST_EACH (link, &queue.chats) {
        if (tb_str_eq(tb_buf_str(&CHAT_OF(link)->conversation), conversation)) {
            tb_list_remove(link);
            tb_list_append(&queue.chats, link);
            return CHAT_OF(link);
        }
    }
    TB_LIST_EACH (link, &queue.chats)
        if (queue.chat_count >= IDLE_CHATS_MAX && CHAT_OF(link)->task_count == 0)
            drop_chat(CHAT_OF(link));
    chat_t *chat = tb_alloc(sizeof *chat);
    tb_buf_add(&chat->conversation, conversation);
    tb_list_append(&queue.chats, &chat->link);
    queue.chat_count++;
    return chat;
}

/* ---- Tasks ---- */

static void drop_entry(entry_t *entry) {
    tb_list_remove(&entry->link);
    queue.task_count--;
    entry->chat->task_count--;
    tb_runtime_task_free(entry->task);
    free(entry);
}

static void on_ended(void *ctx);

static void start_ready_tasks(void) {
    tb_runtime_client_set_busy(queue.task_count > 0);
    TB_LIST_EACH (link, &queue.entries) {
        chat_t *chat = ENTRY_OF(link)->chat;
        if (chat->is_running || queue.running == RUNNING_MAX)
            continue;
        chat->is_running = true;
        queue.running++;
        tb_runtime_task_start(ENTRY_OF(link)->task, on_ended, ENTRY_OF(link));
    }
}

static void on_ended(void *ctx) {
    entry_t *entry = ctx;
    entry->chat->is_running = false;
    queue.running--;
    drop_entry(entry);
    start_ready_tasks();
}

void tb_task_queue_cancel(tb_str_t message_id) {
    TB_LIST_EACH (link, &queue.entries) {
        entry_t *entry = ENTRY_OF(link);
        if (message_id.len > 0 && !tb_runtime_task_has_id(entry->task, message_id))
            continue;
        tb_log(TB_INFO, "a task has been cancelled");
        if (!tb_runtime_task_cancel(entry->task))
            drop_entry(entry);
    }
    tb_runtime_client_set_busy(queue.task_count > 0);
}

void tb_task_queue_require_reply_to(void) {
    TB_LIST_EACH (link, &queue.entries)
        tb_runtime_task_require_reply_to(ENTRY_OF(link)->task);
}

void tb_task_queue_add(const tb_delivery_t *delivery) {
    TB_LIST_EACH (link, &queue.entries) {
        if (tb_runtime_task_has_id(ENTRY_OF(link)->task, delivery->id)) {
            tb_log(TB_INFO, "a message that is unfinished has been delivered again");
            tb_runtime_task_repeat_turn(ENTRY_OF(link)->task);
            return;
        }
    }
    tb_task_queue_require_reply_to();
    chat_t *chat = chat_for(delivery->conversation);
    if (chat->task_count == CHAT_TASKS_MAX || queue.task_count == TASKS_MAX) {
        tb_log(TB_WARN, "dropping a message, as %d are unfinished; raise inbox.timeout",
               queue.task_count == TASKS_MAX ? TASKS_MAX : CHAT_TASKS_MAX);
        return;
    }
    if (chat->task_count > 0)
        tb_log(TB_INFO, "a message waits for the one before it");
    else if (queue.running == RUNNING_MAX)
        tb_log(TB_INFO, "a message waits, as %d are being worked on", RUNNING_MAX);
    entry_t *entry = tb_alloc(sizeof *entry);
    *entry = (entry_t){.chat = chat,
                       .task = tb_runtime_task_new(queue.conf, &chat->current_agent, delivery)};
    tb_list_append(&queue.entries, &entry->link);
    queue.task_count++;
    chat->task_count++;
    start_ready_tasks();
}

void tb_task_queue_open(const tb_runtime_task_conf_t *conf) {
    queue.conf = conf;
    tb_list_init(&queue.entries);
    tb_list_init(&queue.chats);
}

void tb_task_queue_close(void) {
    TB_LIST_EACH (link, &queue.entries)
        drop_entry(ENTRY_OF(link));
    TB_LIST_EACH (link, &queue.chats)
        drop_chat(CHAT_OF(link));
}
