#include "k8s/clients.h"

#include "k8s/informer.h"
#include "k8s/issuer.h"
#include "k8s/resource.h"
#include "k8s/standing_warnings.h"
#include "process/worker.h"

#include <stdlib.h>

static struct {
    tb_informer_kind_t kind;
    tb_informer_t *informer;
    tb_standing_warnings_t warnings;
} state = {.kind = {.group = "tightbeam.dev/v1",
                    .plural = "tightbeamclients",
                    .summary_size = sizeof(tb_client_resource_t),
                    .summarize = tb_resource_client,
                    .is_required = true}};

void tb_clients_open(const tb_conf_t *conf, void (*changed)(void)) {
    state.kind.changed = changed;
    state.informer = tb_informer_open(&state.kind);
    tb_issuer_open(&conf->issuer, changed);
}

static void set_status(const char *name, const tb_condition_t *condition) {
    tb_client_resource_t *resource = tb_informer_find(state.informer, name);
    tb_status_set(state.kind.plural, name, &resource->shown, condition);
}

static void leave_out(const char *name, const char *reason, const tb_err_t *cause) {
    tb_standing_warn(&state.warnings, "TightbeamClient \"%s\" cannot be used: %s", name,
                     cause->text);
    set_status(name, &(tb_condition_t){"False", reason, .message = *cause});
}

static void add_if_valid(void *clients, const void *summary) {
    const tb_client_resource_t *resource = summary;
    if (resource->error.text[0])
        leave_out(resource->name, "Invalid", &resource->error);
    else
        tb_buf_add(clients, TB_BYTES_OF(resource->client));
}

/* Which of the client's credentials another client has too, or NULL. */
static const char *find_conflict(const tb_conf_t *all, const tb_client_conf_t *client) {
    if (client->account.hex[0] && !tb_conf_client_with_token(all, &client->account))
        return "service account";
    if (tb_conf_shares_token_with(all, client) &&
        !tb_conf_client_with_token(all, &all->grpc.token_hash))
        return "token";
    for (size_t i = 0; i < client->token_sha256.count; i++)
        if (!tb_conf_client_with_token(all, &client->token_sha256.items[i]))
            return "token";
    return NULL;
}

static void add_if_no_conflict(const tb_conf_t *all, const tb_client_conf_t *client,
                               tb_buf_t *out) {
    static const tb_condition_t accepted = {"True", "Accepted",
                                            .message = {"it is valid, and in use"}};
    static const tb_condition_t paused = {"False", "Paused", .message = {"spec.paused is true"}};
    const char *conflict = find_conflict(all, client);
    if (conflict) {
        tb_err_t cause;
        tb_err_set(&cause, "another has the same %s; give each its own", conflict);
        leave_out(client->name, "Conflict", &cause);
        return;
    }
    tb_buf_add(out, TB_BYTES_OF(*client));
    set_status(client->name, client->paused ? &paused : &accepted);
}

/* Appends the usable clients, sorted by name. */
static void add_usable(const tb_conf_t *conf, tb_buf_t *out) {
    tb_buf_t valid = {0};
    tb_informer_visit(state.informer, add_if_valid, &valid);
    tb_conf_t *all = tb_conf_with_clients(conf, (const tb_client_conf_t *)valid.data,
                                          valid.len / sizeof(tb_client_conf_t));
    tb_buf_free(&valid);
    if (all->client_count > TB_CLIENTS_MAX)
        tb_standing_warn(&state.warnings,
                         "only the first %d tightbeamclients by name are used; delete some",
                         TB_CLIENTS_MAX);
    for (size_t i = 0; i < all->client_count; i++) {
        const tb_client_conf_t *client = &tb_conf_clients(all)[i];
        if (i < TB_CLIENTS_MAX)
            add_if_no_conflict(all, client, out);
        else
            set_status(client->name, &tb_condition_too_many);
    }
    free(all);
}

bool tb_clients_publish(const tb_conf_t *conf) {
    const tb_issuer_t *issuer = tb_issuer_get();
    if (!issuer || !tb_informer_listed_at(state.informer))
        return issuer && tb_informer_has_failed(state.informer);
    tb_buf_t body = {0};
    tb_buf_add(&body, TB_BYTES_OF(*issuer));
    add_usable(conf, &body);
    tb_standing_warnings_end_round(&state.warnings);
    /* The master ignores what is the same as it has. */
    tb_worker_send_to_master(&(tb_ipc_msg_t){TB_IPC_CLIENTS, .body = tb_buf_str(&body)});
    tb_buf_free(&body);
    return true;
}
