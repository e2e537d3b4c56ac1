#include "store/pause_client.h"

#include "core/list.h"
#include "store/pause_file.h"

#include <stdlib.h>

typedef struct {
    tb_link_t link;
    uint64_t id;
    tb_client_command_t command;
} unstored_t;

static struct {
    const tb_pause_client_handlers_t *handlers;
    tb_ipc_t **worker; /* NULL until the first link. */
    tb_list_t unstored;
    bool is_restored;
} state;

#define UNSTORED_AT(at) TB_OWNER(at, unstored_t, link)

static void transmit(const unstored_t *each) {
    tb_ipc_send(*state.worker, &(tb_ipc_msg_t){TB_IPC_PAUSE_WRITE, .id = each->id,
                                               .body = TB_BYTES_OF(each->command)});
}

static void apply(const unstored_t *each) {
    state.handlers->changed(tb_client_command_name(&each->command),
                            each->command.action == TB_CLIENT_PAUSE);
}

void tb_pause_client_init(const tb_pause_client_handlers_t *handlers) {
    state.handlers = handlers;
    tb_list_init(&state.unstored);
}

void tb_pause_client_write(uint64_t id, const tb_client_command_t *command) {
    unstored_t *each = tb_alloc(sizeof *each);
    *each = (unstored_t){.id = id, .command = *command};
    tb_list_append(&state.unstored, &each->link);
    if (state.worker)
        transmit(each);
    apply(each);
}

void tb_pause_client_link(tb_ipc_t **worker) {
    state.worker = worker;
    TB_LIST_EACH (link, &state.unstored)
        transmit(UNSTORED_AT(link));
}

/* Only the first list counts. After that we know at least as much as the file. */
void tb_pause_client_on_list(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    if (state.is_restored)
        return;
    state.is_restored = true;
    for (size_t at = 0; at + TB_CLIENT_NAME_SIZE <= msg->body.len; at += TB_CLIENT_NAME_SIZE)
        state.handlers->changed(tb_str(msg->body.ptr + at), true);
    TB_LIST_EACH (link, &state.unstored)
        apply(UNSTORED_AT(link));
}

/* A client whose pause is still on its way must not run in between, and the other way round. */
void tb_pause_client_on_shared(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_buf_t names = {0};
    tb_buf_add(&names, msg->body);
    TB_LIST_EACH (link, &state.unstored) {
        const tb_client_command_t *command = &UNSTORED_AT(link)->command;
        tb_pause_names_set(&names, tb_client_command_name(command),
                           command->action == TB_CLIENT_PAUSE, &(tb_err_t){0});
    }
    state.handlers->replaced(tb_buf_str(&names));
    tb_buf_free(&names);
}

void tb_pause_client_on_imported(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    state.handlers->changed(msg->body, true);
    TB_LIST_EACH (link, &state.unstored)
        apply(UNSTORED_AT(link));
}

void tb_pause_client_on_reply(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_link_t *first = tb_list_first(&state.unstored);
    if (!first || UNSTORED_AT(first)->id != msg->id)
        return;
    tb_list_remove(first);
    state.handlers->stored(msg->id, tb_client_command_name(&UNSTORED_AT(first)->command),
                           msg->body);
    free(UNSTORED_AT(first));
}
