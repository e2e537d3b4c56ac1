/* The memory that turns take in LLM Jobs, as the server reckons it.
 *
 * A Job cannot know how large a turn is before it has it, and the server can. So a large request
 * waits here until there is room, and small ones pass it. There must be room within the limit that
 * the Job has stated and, for a child Job, which shares the server's cgroup, in the server's
 * account.
 *
 * Answers grow after their turn has begun. While there is no room, the large ones are held back,
 * except for the oldest. That one ends, and frees its memory for the next. An answer has the most
 * copies between its end and its sync, so it keeps its place in that line until it is released. */
#pragma once

#include "core/memory_account.h"

/* Of all Jobs. Set it up with tb_jobs_memory_init. */
typedef struct {
    size_t large_requests;
    tb_list_t large_answers; /* The oldest first. */
} tb_jobs_memory_t;

/* Of one Job. Starts as zeros, except for `all` and `is_child`. */
typedef struct {
    tb_jobs_memory_t *all;
    bool is_child;
    size_t limit; /* 0 if the Job states none. */
    size_t used, large_requests;
} tb_job_memory_t;

/* Of one turn. Starts as zeros. */
typedef struct {
    size_t request;       /* Set it before asking for room. */
    tb_job_memory_t *job; /* NULL until it is taken. */
    size_t answer;
    bool was_large; /* When it was taken. */
    tb_link_t link;
    tb_memory_share_t share;
} tb_turn_memory_t;

void tb_jobs_memory_init(tb_jobs_memory_t *all);

bool tb_turn_memory_is_large(const tb_turn_memory_t *turn, const tb_job_memory_t *job);
bool tb_turn_memory_fits(const tb_turn_memory_t *turn, const tb_job_memory_t *job, tb_str_t client);
void tb_turn_memory_take(tb_turn_memory_t *turn, tb_job_memory_t *job, tb_str_t client);
void tb_turn_memory_set_answer(tb_turn_memory_t *turn, size_t bytes); /* It must be taken. */
bool tb_turn_memory_may_grow(const tb_turn_memory_t *turn);           /* So must this. */
void tb_turn_memory_leave_job(tb_turn_memory_t *turn); /* Accepts one that is not taken. */
void tb_turn_memory_release(tb_turn_memory_t *turn);   /* It must have left its Job. */
