#include "cli/exec_token.h"

#include "core/file.h"
#include "process/control.h"

#include <sys/syscall.h>
#include <unistd.h>

/* The SDKs refuse to start without a key. */
#define ANY_TOKEN "tightbeam"
#define ANSWER_LIMIT (30 * TB_SECOND)

static bool read_shared_token(tb_pool_t *pool, tb_exec_instance_t *instance, tb_err_t *err) {
    const char *path = instance->conf->grpc.token_file;
    char *token = tb_pool_alloc(pool, TB_TOKEN_SIZE);
    instance->token = *path ? token : ANY_TOKEN;
    return !*path || tb_file_read_value(path, token, TB_TOKEN_SIZE, err) ||
           tb_fail(err, "grpc.token_file: %s; let the agent's user read it", err->text);
}

/* process/exec_tokens.h has the master's side. */
static bool make_token(tb_pool_t *pool, const char *client, tb_exec_instance_t *instance,
                       tb_err_t *err) {
    if (!tb_client_name_valid(tb_str(client)))
        return tb_fail(err, "--client needs a name of 1 to 63 small letters, digits and \"-\"");
    const tb_str_t token = tb_pool_printf(pool, "tb-%s%s", tb_random_id().hex, tb_random_id().hex);
    instance->token = token.ptr;
    instance->has_own_token = true;
    tb_exec_token_t body = {.hash = tb_sha256(token)};
    tb_str_copy(body.client, sizeof body.client, tb_str(client));
    const int self = (int)syscall(SYS_pidfd_open, getpid(), 0);
    if (self < 0)
        return tb_fail_errno(err, "a token for the command needs pidfd_open, of Linux 5.3");
    const tb_ipc_msg_t message = {TB_IPC_EXEC_TOKEN, .body = TB_BYTES_OF(body), .has_fd = true,
                                  .fd = self};
    return tb_control_send_command(instance->conf->pid_file, &message, ANSWER_LIMIT, NULL, err) ||
           tb_fail(err, "cannot get a token for the command: %s", err->text);
}

bool tb_exec_token_get(tb_pool_t *pool, const tb_exec_request_t *request,
                       tb_exec_instance_t *instance, tb_err_t *err) {
    if (request->client)
        return make_token(pool, request->client, instance, err);
    if (instance->has_clients || instance->conf->kubernetes.clients)
        return tb_fail(err, "%s has clients; say which one the command is, with --client NAME",
                       request->conf_path);
    /* The shared token would outlast the command. But another user can get no other. */
    if (request->is_isolated && access(tb_control_path(instance->conf->pid_file).text, W_OK) == 0)
        return make_token(pool, TB_DEFAULT_CLIENT, instance, err);
    return read_shared_token(pool, instance, err);
}
