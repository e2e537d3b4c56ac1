#include "turn/job_memory.h"

#define LARGE_ANSWER_PART 4 /* An answer is large at this part of a large request's size. */
/* When an answer ends, the Job has it whole and packed, and what its buffers took while they grew.
 */
#define ANSWER_COPIES_IN_JOB 3
#define SMALL_PART 16 /* A small turn takes at most this part of its Job's limit. */

void tb_jobs_memory_init(tb_jobs_memory_t *all) {
    *all = (tb_jobs_memory_t){0};
    tb_list_init(&all->large_answers);
}

static bool is_large(const tb_job_memory_t *job, size_t bytes) {
    return bytes > TB_MEMORY_SMALL || (job->limit > 0 && bytes > job->limit / SMALL_PART);
}

bool tb_turn_memory_is_large(const tb_turn_memory_t *turn, const tb_job_memory_t *job) {
    return is_large(job, turn->request);
}

/* A Job that reaches its limit asks for no more turns, so a quarter is left for the small ones. */
static bool job_has_room(const tb_job_memory_t *job, size_t bytes) {
    return job->limit == 0 || job->used + bytes <= job->limit - job->limit / 4;
}

bool tb_turn_memory_fits(const tb_turn_memory_t *turn, const tb_job_memory_t *job,
                         tb_str_t client) {
    if (!is_large(job, turn->request))
        return true;
    if (job->large_requests > 0 && !job_has_room(job, turn->request)) {
        tb_memory_note_shortage(turn->request); /* A stalled reader keeps its turn in the Job. */
        return false;
    }
    return !job->is_child || tb_memory_make_room(client, turn->request) ||
           job->all->large_requests == 0;
}

static void count(tb_turn_memory_t *turn) {
    const size_t in_job = turn->request + ANSWER_COPIES_IN_JOB * turn->answer;
    tb_memory_set(&turn->share, turn->job->is_child ? in_job : 0);
}

void tb_turn_memory_take(tb_turn_memory_t *turn, tb_job_memory_t *job, tb_str_t client) {
    turn->job = job;
    job->used += turn->request;
    turn->was_large = is_large(job, turn->request);
    job->large_requests += turn->was_large;
    job->all->large_requests += turn->was_large;
    turn->share.use = TB_MEMORY_REQUESTS;
    tb_memory_set_client(&turn->share, client);
    count(turn);
}

void tb_turn_memory_set_answer(tb_turn_memory_t *turn, size_t bytes) {
    turn->job->used += bytes - turn->answer;
    turn->answer = bytes;
    if (is_large(turn->job, LARGE_ANSWER_PART * bytes) && !turn->link.next)
        tb_list_append(&turn->job->all->large_answers, &turn->link);
    count(turn);
}

bool tb_turn_memory_may_grow(const tb_turn_memory_t *turn) {
    if (!turn->link.next)
        return true;
    /* An answer that ends is copied several times at once, so much of the account must stay free.
     */
    const bool has_room = tb_memory_used_for(TB_MEMORY_ANSWERS) <= tb_memory_limit() / 4 &&
                          tb_memory_make_room(tb_str(turn->share.client), 2 * TB_MEMORY_SMALL) &&
                          job_has_room(turn->job, 0);
    if (!has_room)
        tb_memory_note_shortage(turn->answer);
    return has_room || tb_list_first(&turn->job->all->large_answers) == &turn->link;
}

void tb_turn_memory_leave_job(tb_turn_memory_t *turn) {
    tb_job_memory_t *job = turn->job;
    if (!job)
        return;
    job->used -= turn->request + turn->answer;
    job->large_requests -= turn->was_large;
    job->all->large_requests -= turn->was_large;
    tb_memory_set(&turn->share, job->is_child ? ANSWER_COPIES_IN_JOB * turn->answer : 0);
    turn->job = NULL;
    turn->answer = 0;
}

void tb_turn_memory_release(tb_turn_memory_t *turn) {
    tb_list_remove(&turn->link);
    tb_memory_set(&turn->share, 0);
}
