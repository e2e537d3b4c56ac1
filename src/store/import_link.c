#include "store/import_link.h"

#include "core/file.h"
#include "core/list.h"

#include <stdlib.h>

typedef struct {
    tb_link_t link;
    tb_ipc_t *ipc;
    tb_import_target_t target;
    tb_importer_t *importer; /* At most one link has one. */
} command_t;

static tb_list_t commands = {{&commands.ends, &commands.ends}};
static size_t command_count;

static void reply(const command_t *command, bool ok, tb_str_t answer, const tb_err_t *err) {
    tb_ipc_send(command->ipc, &(tb_ipc_msg_t){ok ? TB_IPC_DONE : TB_IPC_REFUSED,
                                              .body = ok ? answer : tb_str(err->text)});
}

static bool begin_import(command_t *command, tb_err_t *err) {
    TB_LIST_EACH (link, &commands)
        if (TB_OWNER(link, command_t, link)->importer)
            return tb_fail(err, "another import is under way; wait until it has ended");
    command->importer = tb_importer_new(&command->target);
    return true;
}

static void on_step(void *ctx, const tb_ipc_msg_t *msg) {
    command_t *command = ctx;
    tb_buf_t answer = {0};
    tb_err_t err;
    const bool ok =
        (command->importer || begin_import(command, &err)) &&
        tb_importer_step(command->importer, (tb_import_step_t)msg->id, msg->body, &answer, &err);
    if (!ok) {
        tb_importer_free(command->importer);
        command->importer = NULL;
    }
    reply(command, ok, tb_buf_str(&answer), &err);
    tb_buf_free(&answer);
}

static void on_ended(void *ctx, const char *broken_rule) {
    (void)broken_rule;
    command_t *command = ctx;
    tb_importer_free(command->importer);
    tb_ipc_close(command->ipc);
    tb_list_remove(&command->link);
    command_count--;
    free(command);
}

void tb_import_link_open(int fd, const tb_import_target_t *target) {
    static const tb_ipc_route_t routes[TB_IPC_COUNT] = {
        [TB_IPC_IMPORT] = {on_step, .max_len = TB_IMPORT_STEP_MAX},
    };
    if (command_count == TB_IMPORT_LINKS_MAX) {
        tb_close(fd);
        return;
    }
    command_t *command = tb_alloc(sizeof *command);
    *command = (command_t){.target = *target};
    command->ipc = tb_ipc_open(fd, routes, on_ended, command);
    tb_list_append(&commands, &command->link);
    command_count++;
}

void tb_import_links_close(void) {
    TB_LIST_EACH (link, &commands)
        on_ended(TB_OWNER(link, command_t, link), NULL);
}
