#include "job/llm.h"

#include "core/memory_account.h"
#include "grpc/wire.h"
#include "job/confinement.h"
#include "job/controller_link.h"
#include "job/own_turn.h"
#include "job/relayed_turn.h"
#include "job/standby.h"
#include "job/stop_signals.h"

#define FIRST_PAUSE 20
#define LONGEST_PAUSE TB_SECOND

typedef struct {
    tb_llm_turns_t turns;
    tb_refused_fields_t refused_fields;
    tb_controller_link_t controller;
    tb_rpc_t *asking;
    bool was_assigned; /* The open GetTurn call has brought a turn. */
    bool was_ever_assigned;
    tb_ms_t pause; /* The wait before the next GetTurn; 0 while those calls succeed. */
    bool is_pausing;
    tb_timer_t *pause_timer;
    tb_timer_t *idle_timer;
    bool is_stopping;
    int exit_status;
} job_t;

static void on_assignment(void *ctx, tb_str_t bytes);
static void on_asked(void *ctx, grpc_status_code status, tb_str_t detail);

static void ask(job_t *job) {
    static const tb_rpc_handlers_t handlers = {.message = on_assignment, .closed = on_asked};
    const tb_job_conf_t *conf = job->turns.conf;
    Pb__GetTurnRequest request = PB__GET_TURN_REQUEST__INIT;
    request.job_id = tb_wire_bytes(tb_str(conf->job_id));
    request.model_name = tb_wire_bytes(tb_str(conf->name));
    request.capacity = conf->capacity;
    request.retiring = job->turns.is_outdated && job->controller.is_child;
    request.max_memory_mib = conf->max_memory_mib;
    tb_pool_t *pool = tb_pool_new();
    request.profile = tb_wire_from_profile(pool, &job->turns.profile);
    const tb_call_options_t options = {.method = TB_METHOD("GetTurn")};
    job->was_assigned = false;
    job->asking = tb_client_call(job->turns.client, &options, &handlers, job);
    tb_rpc_send_last(job->asking, &request.base);
    tb_pool_free(pool);
}

static bool has_room(const tb_llm_turns_t *turns) {
    return turns->count == 0 || (turns->count < turns->conf->capacity && tb_memory_fits(0));
}

static void advance(job_t *job) {
    if (job->is_stopping) {
        if (job->turns.count == 0)
            tb_loop_stop();
    } else if (!job->asking && !job->is_pausing &&
               (job->turns.is_outdated || has_room(&job->turns))) {
        ask(job);
    }
}

/* Cancelling GetTurn loses no turn: an assignment that was already sent stays unclaimed, so the
 * controller gives it to the next Job. */
static void stop(void *ctx) {
    job_t *job = ctx;
    job->is_stopping = true;
    tb_rpc_cancel(job->asking);
    job->asking = NULL;
    advance(job);
}

static void on_idle(void *ctx) {
    job_t *job = ctx;
    tb_log(TB_INFO, "exiting: no turn for %g s", TB_SECONDS(job->turns.conf->idle_timeout));
    stop(job);
}

static void on_room(void *ctx) {
    job_t *job = ctx;
    if (job->turns.count == 0 && job->turns.conf->idle_timeout > 0)
        tb_timer_set(job->idle_timer, job->turns.conf->idle_timeout);
    advance(job);
}

static bool is_well_formed(const tb_assignment_t *assignment) {
    const bool has_request = assignment->relay ? assignment->relay->endpoint != TB_ENDPOINT_UNKNOWN
                                               : assignment->message_count > 0;
    return has_request && tb_str_is_visible(assignment->turn_id);
}

static void on_assignment(void *ctx, tb_str_t bytes) {
    job_t *job = ctx;
    tb_pool_t *pool = tb_pool_new();
    tb_assignment_t assignment;
    if (tb_wire_to_assignment(pool, bytes, &assignment) && is_well_formed(&assignment)) {
        job->was_assigned = job->was_ever_assigned = true;
        tb_timer_clear(job->idle_timer);
        if (assignment.relay)
            tb_relayed_turn_start(&job->turns, &job->refused_fields, pool, &assignment);
        else
            tb_own_turn_start(&job->turns, &job->refused_fields, &assignment);
    } else {
        tb_log(TB_ERROR,
               "the controller sent a malformed assignment; run one version on both sides");
    }
    tb_pool_free(pool);
}

static void on_pause_over(void *ctx) {
    job_t *job = ctx;
    job->is_pausing = false;
    advance(job);
}

static void pause_asking(job_t *job, grpc_status_code status, tb_str_t detail) {
    if (job->pause == 0)
        tb_log(status == GRPC_STATUS_UNAVAILABLE ? TB_INFO : TB_WARN,
               "the controller gives no turns (status %d: %.*s); asking again", status,
               TB_FMT(detail));
    job->pause = tb_backoff(job->pause, FIRST_PAUSE, LONGEST_PAUSE);
    job->is_pausing = true;
    tb_timer_set(job->pause_timer, job->pause);
}

static void on_asked(void *ctx, grpc_status_code status, tb_str_t detail) {
    job_t *job = ctx;
    job->asking = NULL;
    if (job->turns.is_outdated && !job->controller.is_child) {
        /* The successor has the same id, and takes new turns while this Job finishes its own. */
        stop(job);
        tb_standby_call_successor();
    } else if (job->was_assigned) {
        job->pause = 0;
        advance(job);
    } else if (status == GRPC_STATUS_PERMISSION_DENIED) {
        job->exit_status =
            tb_controller_link_denied(&job->controller, job->was_ever_assigned, detail);
        stop(job);
    } else if (tb_controller_link_has_gone(&job->controller)) {
        stop(job);
    } else {
        pause_asking(job, status, detail);
    }
}

static void serve(job_t *job) {
    tb_memory_set_limit(job->turns.conf->max_memory_mib * TB_MIB);
    job->turns.profile = tb_credential_read_profile(job->turns.conf->secret_dir);
    job->turns.http = tb_http_new();
    tb_http_set_tick(job->turns.http, job->turns.conf->tick);
    job->pause_timer = tb_timer_new(on_pause_over, job);
    job->idle_timer = tb_timer_new(on_idle, job);
    tb_stop_signals_watch(stop, job);
    on_room(job);
    tb_log(TB_INFO, "ready; its turns may take %u MiB of memory", job->turns.conf->max_memory_mib);
    tb_loop_run();
    tb_timer_free(job->idle_timer);
    tb_timer_free(job->pause_timer);
    tb_http_free(job->turns.http);
}

int tb_llm_job_run(const tb_job_conf_t *conf, int controller_fd) {
    job_t job = {.turns = {.conf = conf, .on_room = on_room, .ctx = &job}};
    tb_list_init(&job.turns.collecting);
    if (!tb_job_confine(conf, tb_credential_file_names, controller_fd) ||
        !tb_controller_link_open(&job.controller, conf, controller_fd))
        return 1;
    job.turns.client = job.controller.client;
    serve(&job);
    tb_controller_link_close(&job.controller);
    return job.exit_status;
}
