/* The erasure that is under way. It is stored as erasing.json before anything is removed, and that
 * file is removed last, so that the next start can finish what a crash has cut short. */
#pragma once

#include "core/crypto.h"
#include "core/err.h"
#include "history/erasure.h"

typedef struct {
    char id[TB_CONVERSATION_SIZE];
    /* Of the start of its log, or empty if it had none. A log that starts otherwise is that of a
     * newer conversation with the same name. */
    tb_hash_t first_bytes;
} tb_planned_erasure_t;

/* Starts as {0}, which is no erasure. */
typedef struct {
    tb_planned_erasure_t *items;
    size_t count, capacity;
    bool is_retention;
    bool drops_waiting; /* No engine has taken the waiting messages out of the inbox. */
    bool is_sidecar;
} tb_erasure_plan_t;

void tb_erasure_plan_add(tb_erasure_plan_t *plan, const char *dir, const char *conversation);
bool tb_erasure_plan_has(const tb_erasure_plan_t *plan, tb_str_t conversation);
void tb_erasure_plan_free(tb_erasure_plan_t *plan); /* Leaves it empty. */

bool tb_erasure_plan_store(const tb_erasure_plan_t *plan, const char *dir, tb_err_t *err);
/* A missing file is no erasure. */
bool tb_erasure_plan_load(tb_erasure_plan_t *plan, const char *dir, tb_err_t *err);
/* Takes out each conversation whose name a newer one has taken. */
void tb_erasure_plan_spare_newer(tb_erasure_plan_t *plan, const char *dir);
bool tb_erasure_plan_remove(const char *dir, tb_err_t *err);
