/* Admission decides whether the server takes on another turn, and counts those that it has taken.
 * It needs to know only a turn's size and model, not what kind of turn it is. */
#pragma once

#include "core/err.h"
#include "core/shares.h"
#include "policy/pauses.h"
#include "scheduler/scheduler.h"
#include "store/place.h"
#include "turn/status.h"

typedef struct tb_admission tb_admission_t;

tb_admission_t *tb_admission_new(const tb_host_t *host, const tb_scheduler_t *scheduler,
                                 const tb_pauses_t *pauses);
void tb_admission_free(tb_admission_t *admission);

/* A turn that asks to be admitted. */
typedef struct {
    const char *conversation_name;
    size_t turns_ahead;    /* The open turns of that conversation that it has to wait for. */
    tb_str_t model;        /* Empty if the turn names none. */
    size_t bytes;          /* What it would add to the memory account. */
    size_t json_size;      /* What it would add to the log, if that is known. */
    bool is_from_operator; /* No limit applies, so that agents cannot shut the operator out. */
    bool completes_earlier_work; /* No limit applies, and it is accepted during a drain. */
} tb_applicant_t;

/* Fills `err` unless the turn is accepted. Sets `retry_after` if waiting that long may help. */
tb_status_t tb_admission_check(const tb_admission_t *admission, const tb_applicant_t *applicant,
                               tb_ms_t *retry_after, tb_err_t *err);
/* `is_agents` is false for a turn of our own, such as a reset, which is no request of the client.
 */
void tb_admission_enter(tb_admission_t *admission, tb_holding_t *place, tb_str_t client,
                        bool is_agents);
void tb_admission_leave(tb_admission_t *admission, tb_holding_t *place);

/* Whether replicas share this client's limits, so that its turn needs a place (store/place.h). If
 * so, fills in all of `request` but its number. */
bool tb_admission_needs_place(const tb_admission_t *admission, tb_str_t name,
                              tb_place_request_t *request);
/* Until `holding` is dropped, one of the client's open turns may still be refused its place, and
 * so takes none from others. */
void tb_admission_set_provisional(tb_admission_t *admission, tb_holding_t *holding,
                                  tb_str_t client);
/* Words a decision of OVER_RATE or OVER_CONCURRENCY, as tb_admission_check would. */
tb_status_t tb_admission_explain(const tb_place_request_t *request,
                                 const tb_place_decision_t *decision, tb_ms_t *retry_after,
                                 tb_err_t *err);

size_t tb_admission_open_turns_of(const tb_admission_t *admission, tb_str_t client);
size_t tb_admission_open_turns(const tb_admission_t *admission);

/* From now on every turn is refused, because the server is stopping. */
void tb_admission_close(tb_admission_t *admission);
bool tb_admission_is_closed(const tb_admission_t *admission);

/* The client's model of that name, or its default model if `name` is empty. On failure returns NULL
 * and fills `err`. */
const tb_model_t *tb_choose_model(const tb_conf_t *conf, tb_str_t client_name, tb_str_t name,
                                  tb_err_t *err);
