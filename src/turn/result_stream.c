#include "core/utf8.h"
#include "turn/dispatcher_state.h"

#define CREDENTIAL_ERROR_MAX 400 /* Leaves room for the hint that is added. */

static bool matches_claim(const tb_ticket_t *ticket, tb_str_t turn_id, tb_str_t peer) {
    if (turn_id.len > 0)
        return tb_secret_eq(turn_id, tb_str(ticket->id.hex));
    return ticket->claim_order == CLAIMS_LAST && tb_str_is(peer, ticket->peer);
}

bool tb_dispatcher_claim(tb_dispatcher_t *dispatcher, tb_str_t turn_id, tb_str_t peer,
                         tb_result_stream_t *stream) {
    TB_LIST_EACH (link, &dispatcher->unclaimed) {
        tb_ticket_t *ticket = QUEUED_TICKET(link);
        if (!matches_claim(ticket, turn_id, peer))
            continue;
        tb_list_remove(link);
        ticket->job->hung_deadline = TB_NEVER;
        ticket->state = STREAMING;
        ticket->may_have_been_sent = true;
        ticket->stream = stream;
        stream->ticket = ticket;
        tb_ticket_set_deadline(ticket, tb_ticket_stall_limit(ticket));
        return true;
    }
    return false;
}

/* Whether the Job says that it cannot use its own credential or settings. An older Job sends no
 * origin, and says so with status 500. Status 400 is for an option that the model cannot honour. */
static bool is_credential_error(const tb_turn_error_t *error) {
    return error->kind == TB_ERROR_CONFIG && error->code != 400 &&
           (error->origin == TB_FROM_TIGHTBEAM ||
            (error->origin == TB_FROM_UNKNOWN && error->code == 500));
}

/* TB_HEALTH_UNKNOWN if the ending says nothing about the model. */
static tb_job_health_t health_shown_by(const tb_event_t *ending, const tb_model_t *model) {
    const tb_turn_error_t *error = &ending->error;
    if (ending->type == TB_EVENT_COMPLETE)
        return TB_HEALTH_ANSWERED;
    if (is_credential_error(error))
        return TB_HEALTH_BAD_CREDENTIAL;
    /* With pass_model, the agent has chosen the name that was not found. */
    if (error->origin == TB_FROM_TIGHTBEAM || (model->pass_model && error->code == 404))
        return TB_HEALTH_UNKNOWN;
    if (error->kind == TB_ERROR_CONFIG)
        return error->code == 401 || error->code == 403 ? TB_HEALTH_KEY_REFUSED
                                                        : TB_HEALTH_PROVIDER_REFUSED;
    return error->code >= 500 && !error->has_begun ? TB_HEALTH_PROVIDER_DOWN : TB_HEALTH_ANSWERED;
}

/* The Job is replaced, so that the next turn sees a corrected credential at once. */
static void handle_stale_credential(tb_ticket_t *ticket, const tb_turn_error_t *error) {
    const tb_llm_job_t *job = ticket->job;
    tb_ticket_fail(
        ticket, error->code, error->kind, "%.*s; %s",
        TB_FMT(tb_utf8_cut(error->message, CREDENTIAL_ERROR_MAX)),
        tb_launcher_credential_hint(tb_dispatcher_conf(job->dispatcher), &job->model).text);
    tb_job_fail(job->scheduled);
}

/* The Job's open poll is as out of date as the one that got the ticket. */
static void take_back(tb_ticket_t *ticket, const tb_job_profile_t *profile) {
    TB_LIST_EACH (link, &ticket->job->polls) {
        tb_turn_poll_t *poll = TB_OWNER(link, tb_turn_poll_t, link);
        if (memcmp(&poll->profile, &ticket->assumed, sizeof *profile) == 0)
            poll->profile = *profile;
    }
    ticket->job->profile = *profile;
    ticket->may_have_been_sent = ticket->has_streamed;
    if (ticket->has_streamed || ++ticket->missed_claims == TB_ASSIGNMENTS_MAX)
        tb_ticket_fail(
            ticket, 503, TB_ERROR_OTHER,
            "the credential directory of model \"%s\" keeps changing; retry the turn once it is "
            "written",
            ticket->model_name);
    else
        tb_ticket_resubmit(ticket);
}

static void take_last_event(tb_ticket_t *ticket, const tb_event_t *event) {
    tb_result_stream_t *stream = tb_ticket_detach_stream(ticket);
    stream->close(stream, NULL);
    if (event->type == TB_EVENT_RETURNED) {
        take_back(ticket, event->profile);
        return;
    }
    const tb_job_health_t health = health_shown_by(event, &ticket->job->model);
    if (health != TB_HEALTH_UNKNOWN)
        tb_job_set_health(ticket->job->scheduled, health);
    if (event->type == TB_EVENT_ERROR && is_credential_error(&event->error) &&
        tb_dispatcher_launcher(ticket->dispatcher)->credentials_update_slowly) {
        handle_stale_credential(ticket, &event->error);
        return;
    }
    tb_ticket_close(ticket);
    ticket->handlers->event(ticket->owner, event);
}

static void await_next_event(tb_ticket_t *ticket) {
    if (ticket->is_paused)
        ticket->deadline = TB_NEVER;
    else
        tb_ticket_set_deadline(ticket, tb_ticket_stall_limit(ticket));
}

void tb_result_stream_event(tb_result_stream_t *stream, const tb_event_t *event) {
    tb_ticket_t *ticket = stream->ticket;
    ticket->job->hung_deadline = TB_NEVER;
    if (tb_event_is_last(event)) {
        take_last_event(ticket, event);
    } else {
        await_next_event(ticket);
        if (event->type != TB_EVENT_ALIVE) {
            ticket->has_streamed = true;
            ticket->handlers->event(ticket->owner, event);
        }
    }
    if (ticket->state != STREAMING)
        tb_dispatcher_run(ticket->dispatcher);
}

static void update_pause(tb_ticket_t *ticket) {
    const bool is_paused = ticket->owner_wants_pause || ticket->awaits_room;
    if (ticket->is_paused == is_paused)
        return;
    ticket->is_paused = is_paused;
    await_next_event(ticket);
    ticket->stream->pause(ticket->stream, is_paused);
}

void tb_ticket_pause(tb_ticket_t *ticket, bool is_paused) {
    if (!ticket->stream)
        return;
    ticket->owner_wants_pause = is_paused;
    update_pause(ticket);
}

void tb_ticket_check_room(tb_ticket_t *ticket) {
    ticket->awaits_room = !tb_turn_memory_may_grow(&ticket->memory);
    if (ticket->awaits_room)
        tb_host_deadline_in(ticket->dispatcher->host, ROOM_POLL);
    update_pause(ticket);
}

void tb_ticket_count_answer(tb_ticket_t *ticket, size_t bytes) {
    tb_turn_memory_set_answer(&ticket->memory, bytes);
    tb_ticket_check_room(ticket);
}

void tb_ticket_fail_for_hung_job(tb_ticket_t *ticket) {
    tb_ticket_fail(
        ticket, 502, TB_ERROR_OTHER,
        "the Job of model \"%s\" has stopped responding, and has been replaced; retry the turn",
        ticket->model_name);
}

void tb_result_stream_lost(tb_result_stream_t *stream) {
    tb_ticket_t *ticket = stream->ticket;
    if (!ticket)
        return;
    tb_ticket_detach_stream(ticket);
    if (ticket->job->hung_deadline != TB_NEVER)
        tb_ticket_fail_for_hung_job(ticket);
    else
        tb_ticket_fail(
            ticket, 502, TB_ERROR_OTHER,
            "the Job of model \"%s\" broke off before the answer ended; see that Job's log, and "
            "retry the turn",
            ticket->model_name);
    tb_dispatcher_run(ticket->dispatcher);
}
