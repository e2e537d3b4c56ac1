#include "turn/admission.h"

#include "conf/launcher_traits.h"
#include "core/memory_account.h"
#include "history/layout.h"

#include <stdlib.h>

struct tb_admission {
    const tb_host_t *host;
    const tb_scheduler_t *scheduler;
    size_t open_turns;
    bool is_closed;
};

tb_admission_t *tb_admission_new(const tb_host_t *host, const tb_scheduler_t *scheduler) {
    tb_admission_t *admission = tb_alloc(sizeof *admission);
    *admission = (tb_admission_t){.host = host, .scheduler = scheduler};
    return admission;
}

void tb_admission_free(tb_admission_t *admission) {
    free(admission);
}

const tb_model_t *tb_choose_model(const tb_conf_t *conf, tb_str_t client_name, tb_str_t name,
                                  tb_err_t *err) {
    const tb_client_conf_t *client = tb_conf_client(conf, client_name);
    const tb_model_t *model = name.len > 0 ? tb_conf_usable_model(conf, client, name)
                                           : tb_conf_default_model(conf, client);
    if (model)
        return model;
    const tb_model_t *first = tb_conf_next_usable_model(conf, client, NULL);
    if (!first && client && client->models.is_set) {
        tb_err_set(err, "this client may use no model; have the operator add one to its models");
        return NULL;
    }
    if (!first) {
        tb_err_set(err, "no model is configured; %s", tb_launcher_traits(conf)->add_model_remedy);
        return NULL;
    }
    if (name.len == 0)
        name = tb_str(conf->default_model);
    tb_err_set(err, "no model is named \"%.*s\"; name one of", TB_FMT(name));
    TB_USABLE_MODELS_EACH (each, conf, client)
        tb_err_set(err, "%s%s %s", err->text, each == first ? ":" : ",", each->name);
    return NULL;
}

static bool is_within_limits(const tb_admission_t *admission, const tb_applicant_t *applicant,
                             tb_err_t *err) {
    const tb_conf_t *conf = tb_host_conf(admission->host);
    if (admission->open_turns >= conf->turns.max_open)
        return tb_fail(err, "%zu turns are open, which is the limit; wait, or raise turns.max_open",
                       admission->open_turns);
    if (applicant->turns_ahead > conf->turns.max_queued)
        return tb_fail(err,
                       "conversation \"%s\" has %zu turns waiting, which is the limit; wait, or "
                       "raise turns.max_queued",
                       tb_conversation_id_name(tb_str(applicant->conversation_name)).ptr,
                       applicant->turns_ahead - 1);
    if (!tb_memory_make_room(applicant->bytes))
        return tb_fail(err,
                       "the open turns and their conversations would hold more than the limit of "
                       "%zu MiB; wait for some, or raise max_memory_mib",
                       tb_memory_limit() / TB_MIB);
    return true;
}

tb_status_t tb_admission_check(const tb_admission_t *admission, const tb_applicant_t *applicant,
                               tb_err_t *err) {
    if (admission->is_closed) {
        tb_err_set(err, "the controller is stopping; try again once it is back");
        return TB_STATUS_UNAVAILABLE;
    }
    if (applicant->is_from_operator)
        return TB_STATUS_ACCEPTED;
    if (tb_scheduler_awaits_adoption(admission->scheduler)) {
        tb_err_set(err, TB_STARTING_TEXT);
        return TB_STATUS_UNAVAILABLE;
    }
    if (applicant->model.len > 0 &&
        !tb_choose_model(tb_host_conf(admission->host),
                         tb_conversation_id_client(tb_str(applicant->conversation_name)),
                         applicant->model, err))
        return TB_STATUS_UNKNOWN;
    return is_within_limits(admission, applicant, err) ? TB_STATUS_ACCEPTED : TB_STATUS_OVER_LIMIT;
}

void tb_admission_enter(tb_admission_t *admission) {
    admission->open_turns++;
}

void tb_admission_leave(tb_admission_t *admission) {
    admission->open_turns--;
}

size_t tb_admission_open_turns(const tb_admission_t *admission) {
    return admission->open_turns;
}

void tb_admission_close(tb_admission_t *admission) {
    admission->is_closed = true;
}

bool tb_admission_is_closed(const tb_admission_t *admission) {
    return admission->is_closed;
}
