/* Writes the manifest of a Kubernetes Job, and reads a Job object back. The admission policy in
 * deploy/ accepts only this manifest's shape, so change the two together. */
#pragma once

#include "process/protocol.h"
#include "json/json.h"

#define TB_JOB_SELECTOR "tightbeam.dev%2Ftype"

typedef struct {
    char text[TB_NAME_SIZE];
} tb_job_name_t;

/* The name contains a hash of the Job's id. So the name does not reveal the id, and repeating a
 * create request cannot make a second Job. */
tb_job_name_t tb_job_name(const tb_job_ref_t *ref);
/* False if the catalog has no such model or channel at that revision. */
bool tb_job_spec_put(tb_buf_t *out, const tb_conf_t *conf, const tb_job_ref_t *ref);

typedef enum { TB_JOB_ACTIVE, TB_JOB_COMPLETE, TB_JOB_FAILED } tb_job_phase_t;

typedef struct {
    tb_job_name_t name;
    /* A Job that another program created has no revision, and its id is a hash of its name. */
    tb_job_ref_t ref;
    char replica[TB_REPLICA_ID_SIZE]; /* That created it. Empty for a controller on files. */
    tb_job_phase_t phase;
    bool is_being_deleted;
    bool is_pod_terminating; /* Its pod has been evicted or deleted, and has not exited yet. */
} tb_job_summary_t;

/* An informer's `summarize` function. `summary` is a tb_job_summary_t. */
void tb_job_spec_read(const tb_json_t *object, void *summary);
