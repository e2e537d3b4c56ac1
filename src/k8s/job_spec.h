/* A Kubernetes Job of ours: how it is written, and what is read back from it. The admission policy
 * in deploy/ accepts this shape and no other, so the two change together. */
#pragma once

#include "process/protocol.h"
#include "json/json.h"

#define TB_JOB_SELECTOR "tightbeam.dev%2Ftype"

typedef struct {
    char text[TB_NAME_SIZE];
} tb_job_name_t;

/* It follows from the Job's id, which it does not reveal; so creating a Job twice makes one. */
tb_job_name_t tb_job_name(const tb_job_ref_t *ref);
/* False if the catalog has no such model or channel at that revision. */
bool tb_job_spec_put(tb_buf_t *out, const tb_conf_t *conf, const tb_job_ref_t *ref);

typedef enum { TB_JOB_ACTIVE, TB_JOB_COMPLETE, TB_JOB_FAILED } tb_job_phase_t;

typedef struct {
    tb_job_name_t name;
    tb_job_ref_t ref; /* One that another program made has no revision, and a made-up id. */
    tb_job_phase_t phase;
    bool is_being_deleted;
} tb_job_seen_t;

/* Fills a tb_job_seen_t. */
void tb_job_spec_read(const tb_json_t *object, void *digest);
