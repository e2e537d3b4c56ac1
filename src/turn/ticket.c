#include "history/layout.h"
#include "turn/dispatcher_state.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

/* The Job watches the provider too, and can say more about a stall, so it gets to speak first. */
#define STALL_MARGIN (5 * TB_SECOND)

void tb_ticket_set_deadline(tb_ticket_t *ticket, tb_ms_t wait) {
    ticket->deadline = tb_host_deadline_in(ticket->dispatcher->host, wait);
}

tb_ms_t tb_ticket_stall_limit(const tb_ticket_t *ticket) {
    return ticket->job->model.stall_timeout + STALL_MARGIN;
}

tb_str_t tb_ticket_client(const tb_ticket_t *ticket) {
    return tb_conversation_id_client(tb_str(ticket->conversation_name));
}

tb_result_stream_t *tb_ticket_detach_stream(tb_ticket_t *ticket) {
    tb_result_stream_t *stream = ticket->stream;
    if (stream)
        stream->ticket = NULL;
    ticket->stream = NULL;
    return stream;
}

void tb_ticket_close(tb_ticket_t *ticket) {
    if (ticket->state == ASSIGNED || ticket->state == STREAMING) {
        ticket->job->running--;
        ticket->job->last_busy = tb_host_now(ticket->dispatcher->host);
    }
    tb_list_remove(&ticket->queue_link);
    tb_holding_drop(&ticket->holding);
    tb_turn_memory_leave_job(&ticket->memory);
    ticket->awaits_room = false;
    ticket->state = CLOSED;
    ticket->job = NULL;
    ticket->deadline = TB_NEVER;
    tb_result_stream_t *stream = tb_ticket_detach_stream(ticket);
    if (stream)
        stream->close(stream, "the turn has ended; drop the provider's call");
}

static void end_with_error(tb_ticket_t *ticket, tb_turn_error_t error) {
    tb_ticket_close(ticket);
    ticket->handlers->event(ticket->owner, &(tb_event_t){TB_EVENT_ERROR, .error = error});
}

void tb_ticket_fail(tb_ticket_t *ticket, int32_t code, tb_error_kind_t kind, const char *format,
                    ...) {
    tb_err_t cause;
    va_list args;
    va_start(args, format);
    vsnprintf(cause.text, sizeof cause.text, format, args);
    va_end(args);
    end_with_error(ticket, tb_own_error(code, kind, cause.text));
}

void tb_ticket_submit(tb_ticket_t *ticket) {
    tb_dispatcher_t *dispatcher = ticket->dispatcher;
    const tb_model_t *model =
        tb_conf_model(tb_dispatcher_conf(dispatcher), tb_str(ticket->model_name));
    if (!model) {
        tb_ticket_fail(ticket, 503, TB_ERROR_CONFIG,
                       "model \"%s\" was removed before this turn could run; name another",
                       ticket->model_name);
        return;
    }
    if (!tb_launch_is_usable(&model->launch)) {
        tb_ticket_fail(ticket, 500, TB_ERROR_CONFIG, "%s \"%s\" cannot be used: %s",
                       tb_dispatcher_launcher(dispatcher)->model_noun, model->name,
                       model->launch.error);
        return;
    }
    if (!ticket->handlers->may_run(ticket->owner, model))
        return;
    ticket->state = WAITING;
    ticket->memory.request = ticket->handlers->bytes_in_job(ticket->owner);
    ticket->job = tb_job_data(tb_scheduler_need(dispatcher->scheduler, TB_JOB_LLM, model->name));
    if (ticket->missed_claims > 0)
        tb_list_prepend(&ticket->job->waiting, &ticket->queue_link);
    else
        tb_list_append(&ticket->job->waiting, &ticket->queue_link);
    if (tb_dispatcher_conf(dispatcher)->has_clients)
        tb_holding_set(&ticket->holding, &ticket->job->waiting_by_client, tb_ticket_client(ticket),
                       1);
    tb_ticket_set_deadline(ticket, tb_dispatcher_conf(dispatcher)->turns.start_timeout);
}

void tb_ticket_resubmit(tb_ticket_t *ticket) {
    tb_ticket_close(ticket);
    tb_ticket_submit(ticket);
}

bool tb_ticket_can_be_reassigned(const tb_ticket_t *ticket) {
    return ticket->state == ASSIGNED && ticket->claim_order == CLAIMS_FIRST;
}

void tb_ticket_handle_missed_claim(tb_ticket_t *ticket) {
    tb_log(TB_INFO, "conversation \"%s\": the Job of model \"%s\" did not claim its turn",
           ticket->conversation_name, ticket->model_name);
    if (++ticket->missed_claims < TB_ASSIGNMENTS_MAX)
        tb_ticket_resubmit(ticket);
    else
        tb_ticket_fail(
            ticket, 502, TB_ERROR_OTHER,
            "the Job of model \"%s\" was given this turn %d times and never began it; see that "
            "Job's log",
            ticket->model_name, TB_ASSIGNMENTS_MAX);
}

tb_ticket_t *tb_ticket_new(tb_dispatcher_t *dispatcher, const tb_ticket_spec_t *spec) {
    tb_ticket_t *ticket = tb_alloc(sizeof *ticket);
    *ticket = (tb_ticket_t){.dispatcher = dispatcher,
                            .model_name = spec->model_name,
                            .conversation_name = spec->conversation_name,
                            .handlers = spec->handlers,
                            .owner = spec->owner,
                            .state = CLOSED,
                            .deadline = TB_NEVER};
    tb_list_append(&dispatcher->tickets, &ticket->link);
    return ticket;
}

void tb_ticket_free(tb_ticket_t *ticket) {
    tb_turn_memory_release(&ticket->memory);
    tb_list_remove(&ticket->link);
    free(ticket);
}

bool tb_ticket_may_have_been_sent(const tb_ticket_t *ticket) {
    return ticket->may_have_been_sent;
}
