/* The watch worker's part for `kubernetes.status`: it keeps each resource's Ready condition up to
 * date. After every change the worker goes through all resources in a round, and says what each
 * one's condition should be. A condition is written only if the resource has another.
 *
 * Replicas may disagree, since each knows only its own Jobs and settings. So a replica says each
 * thing once: it does not write a condition again just because another replica has replaced it. */
#pragma once

#include "process/protocol.h"
#include "json/json.h"

typedef struct {
    const char *status; /* "True", "False" or "Unknown". */
    const char *reason;
    tb_err_t message;
    uint32_t report_number; /* See tb_health_report_t. */
} tb_condition_t;

extern const tb_condition_t tb_condition_too_many;

/* What a resource in an informer's cache shows. An event for the resource replaces all of it. */
typedef struct {
    char version[64];
    uint64_t generation, observed_generation;
    char status[16], reason[64];
    tb_hash_t message_hash;
    tb_timestamp_t transition_time;
    uint64_t written_in; /* The attempt in which a write to this version was sent, or 0. */
} tb_shown_status_t;

void tb_status_read(const tb_json_t *object, tb_shown_status_t *shown);

/* Call once per process, after tb_api_open, and only if the setting is on. `changed` asks for
 * another round. */
void tb_status_open(const tb_conf_t *conf, void (*changed)(void));
bool tb_status_is_shared(void); /* Whether other replicas write it too. */
/* Does nothing unless tb_status_open was called. */
void tb_status_set(const char *plural, const char *name, tb_shown_status_t *shown,
                   const tb_condition_t *condition);
