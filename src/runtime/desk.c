#include "runtime/desk.h"

#include "core/log.h"

#include <stdlib.h>

#define RUNNING_MAX 32
#define ERRANDS_MAX 512
#define CHAT_ERRANDS_MAX 16
#define IDLE_CHATS_MAX 1024
#define ERRAND_OF(each) TB_OWNER(each, tb_errand_t, link)
#define CHAT_OF(each) TB_OWNER(each, chat_t, link)

typedef struct {
    tb_link_t link;
    tb_buf_t conversation;
    const tb_persona_t *speaker;
    size_t errand_count; /* Above 1 only if the inbox has given up on the one that is running. */
    bool is_running;
} chat_t;

static struct {
    const tb_errand_conf_t *conf;
    tb_list_t errands, chats; /* The oldest first. */
    size_t errand_count, running, chat_count;
} desk;

/* ---- Conversations ---- */

static void drop_chat(chat_t *chat) {
    tb_list_remove(&chat->link);
    desk.chat_count--;
    tb_buf_free(&chat->conversation);
    free(chat);
}

static chat_t *chat_for(tb_str_t conversation) {
    TB_LIST_EACH (link, &desk.chats) {
        if (tb_str_eq(tb_buf_str(&CHAT_OF(link)->conversation), conversation)) {
            tb_list_remove(link);
            tb_list_append(&desk.chats, link);
            return CHAT_OF(link);
        }
    }
    TB_LIST_EACH (link, &desk.chats)
        if (desk.chat_count >= IDLE_CHATS_MAX && CHAT_OF(link)->errand_count == 0)
            drop_chat(CHAT_OF(link));
    chat_t *chat = tb_alloc(sizeof *chat);
    chat->speaker = &desk.conf->roster.agents[0];
    tb_buf_add(&chat->conversation, conversation);
    tb_list_append(&desk.chats, &chat->link);
    desk.chat_count++;
    return chat;
}

static chat_t *chat_of(const tb_errand_t *errand) {
    return TB_OWNER(errand->speaker, chat_t, speaker);
}

/* ---- Errands ---- */

static void drop(tb_errand_t *errand) {
    tb_list_remove(&errand->link);
    desk.errand_count--;
    chat_of(errand)->errand_count--;
    tb_errand_free(errand);
}

static void on_ended(tb_errand_t *errand);

static void start_those_that_can(void) {
    tb_uplink_set_busy(desk.errand_count > 0);
    TB_LIST_EACH (link, &desk.errands) {
        chat_t *chat = chat_of(ERRAND_OF(link));
        if (chat->is_running || desk.running == RUNNING_MAX)
            continue;
        chat->is_running = true;
        desk.running++;
        tb_errand_start(ERRAND_OF(link), on_ended);
    }
}

static void on_ended(tb_errand_t *errand) {
    chat_of(errand)->is_running = false;
    desk.running--;
    drop(errand);
    start_those_that_can();
}

void tb_desk_address_all(void) {
    TB_LIST_EACH (link, &desk.errands)
        tb_errand_address(ERRAND_OF(link));
}

void tb_desk_take(const tb_delivery_t *delivery) {
    TB_LIST_EACH (link, &desk.errands) {
        if (tb_str_eq(ERRAND_OF(link)->id, delivery->id)) {
            tb_log(TB_INFO, "a message that is unfinished has been delivered again");
            tb_uplink_repeat(&ERRAND_OF(link)->ask);
            return;
        }
    }
    tb_desk_address_all();
    chat_t *chat = chat_for(delivery->conversation);
    if (chat->errand_count == CHAT_ERRANDS_MAX || desk.errand_count == ERRANDS_MAX) {
        tb_log(TB_WARN, "dropping a message, as %d are unfinished; raise inbox.timeout",
               desk.errand_count == ERRANDS_MAX ? ERRANDS_MAX : CHAT_ERRANDS_MAX);
        return;
    }
    if (chat->errand_count > 0)
        tb_log(TB_INFO, "a message waits for the one before it");
    else if (desk.running == RUNNING_MAX)
        tb_log(TB_INFO, "a message waits, as %d are being worked on", RUNNING_MAX);
    tb_list_append(&desk.errands, &tb_errand_new(desk.conf, &chat->speaker, delivery)->link);
    desk.errand_count++;
    chat->errand_count++;
    start_those_that_can();
}

void tb_desk_open(const tb_errand_conf_t *conf) {
    desk.conf = conf;
    tb_list_init(&desk.errands);
    tb_list_init(&desk.chats);
}

void tb_desk_close(void) {
    TB_LIST_EACH (link, &desk.errands)
        drop(ERRAND_OF(link));
    TB_LIST_EACH (link, &desk.chats)
        drop_chat(CHAT_OF(link));
}
