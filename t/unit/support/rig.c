#include "rig.h"

#include "core/map.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define MESSAGES_MAX 16

typedef struct {
    char name[TB_LOG_NAME_SIZE];
    tb_buf_t lines;
    tb_conversation_t *conversation;
    tb_link_t busy;
    tb_buf_t appending; /* Empty while it loads. */
} file_t;

rig_t rig;

static struct {
    tb_map_t files;
    tb_list_t busy;
    tb_ms_t wake;
    unsigned ids;
    rig_agent_t **agents;
    rig_job_t **jobs;
    size_t agent_count, agent_capacity, job_count, job_capacity;
} world;

/* ---- The host ---- */

static tb_ms_t now(void) {
    return rig.now;
}

static void wake_at(tb_ms_t time) {
    world.wake = time;
}

static tb_id_t new_id(void) {
    tb_id_t id;
    snprintf(id.hex, sizeof id.hex, "%032x", ++world.ids);
    return id;
}

static file_t *find_file(const char *name) {
    file_t *file = tb_map_get(&world.files, name);
    if (!file) {
        file = TB_NEW(rig.pool, file_t, 1);
        tb_str_copy(file->name, sizeof file->name, tb_str(name));
        tb_map_add(&world.files, file);
    }
    return file;
}

static void *open_log(const char *name, tb_conversation_t *conversation) {
    file_t *file = find_file(name);
    assert_null(file->conversation);
    file->conversation = conversation;
    tb_list_append(&world.busy, &file->busy);
    return file;
}

static void append(void *log, const tb_records_t *records) {
    file_t *file = log;
    assert_null(file->busy.next);
    for (size_t i = 0; i < records->count; i++)
        tb_record_encode(&file->appending, records->items[i], "now");
    tb_list_append(&world.busy, &file->busy);
}

static void close_log(void *log) {
    file_t *file = log;
    assert_int_equal(file->appending.len, 0);
    tb_list_remove(&file->busy);
    file->conversation = NULL;
}

static void ignore(void) {}

static void spend(const tb_spent_t *spent) {
    rig.spent = *spent;
}

static void store_spending(const tb_spending_change_t *change) {
    (void)change;
}

static void take_place(const tb_place_request_t *request) {
    assert_int_equal(request->number, ++rig.places_taken);
}

static void release_place(uint64_t number) {
    assert_in_range(number, 1, rig.places_taken);
    rig.places_released++;
}

static void store(uint64_t number, tb_str_t changes) {
    if (rig.store)
        rig.store(number, changes);
}

static void fetch(tb_str_t key) {
    fail_msg("%.*s was fetched, though the rig keeps no large message", TB_FMT(key));
}

static void drained(tb_ms_t deadline) {
    (void)deadline;
    rig.drained = true;
}

static void start_engine(void) {
    static const tb_engine_io_t io = {
        .host = {.now = now, .utc = now, .wake_at = wake_at, .new_id = new_id},
        .logs = {.open = open_log, .append = append, .close = close_log},
        .store_spent = spend,
        .store_spending = store_spending,
        .places = {.take = take_place, .release = release_place},
        .inbox_file = {.write = store, .fetch = fetch},
        .wanted_jobs_changed = ignore,
        .drained = drained,
    };
    rig.drained = false;
    world.wake = INT64_MAX;
    rig.engine = tb_engine_new(&io, rig.conf);
    tb_budgets_restore(tb_engine_budgets(rig.engine), &rig.spent);
}

/* ---- The disk ---- */

static file_t *take_busy(void) {
    tb_link_t *link = tb_list_first(&world.busy);
    if (!link)
        return NULL;
    tb_list_remove(link);
    return TB_OWNER(link, file_t, busy);
}

static const tb_record_t *next_record(tb_str_t *lines) {
    tb_str_t line;
    if (!tb_str_next_line(lines, &line))
        return NULL;
    const tb_record_t *record = tb_record_decode(line, &(tb_err_t){0});
    assert_non_null(record);
    return record;
}

bool rig_disk_step(void) {
    file_t *file = take_busy();
    if (!file)
        return false;
    tb_str_t lines = file->appending.len ? TB_STR("") : tb_buf_str(&file->lines);
    for (const tb_record_t *record; (record = next_record(&lines)); tb_record_free(record))
        tb_conversation_record_loaded(file->conversation, record);
    tb_buf_add(&file->lines, tb_buf_str(&file->appending));
    tb_buf_free(&file->appending);
    tb_conversation_log_done(file->conversation, TB_LOG_DONE, NULL);
    return true;
}

void rig_disk(void) {
    while (rig_disk_step())
        continue;
}

void rig_disk_loads(void) {
    for (tb_link_t *link;
         (link = tb_list_first(&world.busy)) && TB_OWNER(link, file_t, busy)->appending.len == 0;)
        rig_disk_step();
}

static void fail_disk(size_t kept, tb_log_status_t status, const char *cause) {
    file_t *file = take_busy();
    if (!file)
        return;
    tb_str_t lines = tb_buf_str(&file->appending);
    for (tb_str_t line; kept > 0 && tb_str_next_line(&lines, &line); kept--)
        tb_buf_add(&file->lines, (tb_str_t){line.ptr, line.len + 1});
    tb_buf_free(&file->appending);
    tb_conversation_log_done(file->conversation, status, cause);
}

void rig_disk_fails(size_t kept) {
    fail_disk(kept, TB_LOG_FAILED, "the disk is full");
}

void rig_disk_answers_too_late(void) {
    fail_disk(SIZE_MAX, TB_LOG_UNANSWERED, "the log worker did not answer");
}

tb_buf_t *rig_log(const char *name) {
    return &find_file(name)->lines;
}

tb_str_t rig_log_kinds(const char *name) {
    static const char *const events[] = {
        [TB_RECORD_TURN] = "turn",           [TB_RECORD_SYSTEM] = "system",
        [TB_RECORD_TOOLS] = "tools",         [TB_RECORD_FAILED] = "failed",
        [TB_RECORD_CANCELLED] = "cancelled", [TB_RECORD_DROPPED] = "dropped",
        [TB_RECORD_WINDOW] = "window",       [TB_RECORD_CUTBACK] = "cutback",
        [TB_RECORD_RESET] = "reset"};
    tb_str_t kinds = TB_STR(""), lines = tb_buf_str(rig_log(name));
    for (const tb_record_t *record; (record = next_record(&lines)); tb_record_free(record))
        kinds = tb_pool_printf(rig.pool, "%s%s ", kinds.ptr,
                               record->type == TB_RECORD_MESSAGE
                                   ? tb_role_names[record->message.msg.role]
                                   : events[record->type]);
    return kinds;
}

/* ---- Messages ---- */

tb_message_t rig_message(const char *spelling) {
    char *kind = (char *)tb_pool_copy(rig.pool, tb_str(spelling)).ptr, *rest = kind;
    strsep(&rest, ":");
    if (strcmp(kind, "call") == 0) {
        tb_tool_call_t *call = TB_NEW(rig.pool, tb_tool_call_t, MESSAGES_MAX);
        tb_message_t msg = {TB_ASSISTANT, .calls = call};
        while (rest)
            call[msg.call_count++] =
                (tb_tool_call_t){tb_str(strsep(&rest, ",")), TB_STR("f"), .input = TB_STR("{}")};
        return msg;
    }
    const bool is_result = strcmp(kind, "result") == 0;
    tb_message_t msg = {is_result ? TB_TOOL : tb_role_parse(tb_str(kind)),
                        .blocks = TB_NEW(rig.pool, tb_block_t, 1), .block_count = 1};
    if (is_result)
        msg.call_id = tb_str(strsep(&rest, ":"));
    msg.blocks->data = tb_str(rest);
    return msg;
}

static void describe_message(tb_buf_t *out, const tb_message_t *msg) {
    if (msg->role == TB_TOOL)
        tb_buf_printf(out, "%s:%.*s:", msg->is_error ? "error" : "result", TB_FMT(msg->call_id));
    else if (msg->block_count > 0)
        tb_buf_printf(out, "%s:", tb_role_names[msg->role]);
    for (size_t i = 0; i < msg->block_count; i++)
        tb_buf_add(out, msg->blocks[i].type == TB_TEXT ? msg->blocks[i].data
                                                       : msg->blocks[i].media_type);
    for (size_t i = 0; i < msg->call_count; i++)
        tb_buf_printf(out, "%s%.*s",
                      i                  ? ","
                      : msg->block_count ? "+call:"
                                         : "call:",
                      TB_FMT(msg->calls[i].id));
}

void rig_describe(tb_buf_t *out, const tb_assignment_t *assignment) {
    if (assignment->system.len > 0)
        tb_buf_printf(out, "system:%.*s ", TB_FMT(assignment->system));
    for (size_t i = 0; i < assignment->tool_count; i++)
        tb_buf_printf(out, "tools:%.*s ", TB_FMT(assignment->tools[i].name));
    for (size_t i = 0; i < assignment->message_count; i++) {
        describe_message(out, &assignment->messages[i]);
        tb_buf_puts(out, " ");
    }
}

/* ---- Agents ---- */

static void agent_refused(tb_agent_t *base, tb_status_t status, const char *cause) {
    rig_agent_t *agent = TB_OWNER(base, rig_agent_t, agent);
    assert_false(agent->ended);
    agent->ended = true;
    tb_buf_printf(&agent->heard, "refused(%d) ", (int)status);
    tb_err_set(&agent->cause, "%s", cause);
}

static void agent_told(tb_agent_t *base, const tb_event_t *event) {
    rig_agent_t *agent = TB_OWNER(base, rig_agent_t, agent);
    assert_false(agent->ended);
    agent->ended = tb_event_is_last(event);
    if (event->type == TB_EVENT_COMPLETE) {
        assert_int_equal(event->answer.msg.provider_state.len, 0);
        tb_err_set(&agent->notice, "%.*s", TB_FMT(event->answer.notice));
        tb_buf_puts(&agent->heard, "complete(");
        describe_message(&agent->heard, &event->answer.msg);
        tb_buf_puts(&agent->heard, ") ");
    } else if (event->type == TB_EVENT_ERROR) {
        agent->origin = event->error.origin;
        agent->kind = event->error.kind;
        tb_err_set(&agent->notice, "%.*s", TB_FMT(event->error.notice));
        agent->retry_after_ms = event->error.retry_after_ms;
        tb_buf_printf(&agent->heard, "error(%d) ", (int)event->error.code);
        tb_err_set(&agent->cause, "%.*s", TB_FMT(event->error.message));
    } else if (event->type == TB_EVENT_CALL_START) {
        tb_buf_printf(&agent->heard, "call(%.*s) ", TB_FMT(event->call.id));
    } else {
        tb_buf_printf(&agent->heard, "text(%.*s) ", TB_FMT(event->text));
    }
}

static rig_agent_t *new_agent(void) {
    rig_agent_t *agent = TB_NEW(rig.pool, rig_agent_t, 1);
    agent->agent = (tb_agent_t){.refuse = agent_refused, .event = agent_told};
    world.agents = tb_grow(world.agents, world.agent_count, &world.agent_capacity, sizeof(void *));
    return world.agents[world.agent_count++] = agent;
}

rig_agent_t *rig_reset(const char *conversation) {
    rig_agent_t *agent = new_agent();
    tb_turn_open_reset(tb_engine_turns(rig.engine), tb_str(conversation), &agent->agent);
    return agent;
}

rig_agent_t *rig_ask(const char *messages, tb_request_t request) {
    char *rest = *messages ? (char *)tb_pool_copy(rig.pool, tb_str(messages)).ptr : NULL;
    if (rest)
        request.messages = TB_NEW(rig.pool, tb_message_t, MESSAGES_MAX);
    while (rest)
        request.messages[request.message_count++] = rig_message(strsep(&rest, "|"));
    request.has_system |= request.system.len > 0;
    rig_agent_t *agent = new_agent();
    tb_turn_open(tb_engine_turns(rig.engine), &request, &agent->agent);
    return agent;
}

void rig_hang_up(rig_agent_t *agent) {
    agent->ended = true;
    tb_turn_hang_up(&agent->agent);
}

/* ---- Jobs ---- */

static void job_assigned(tb_turn_poll_t *poll, const tb_assignment_t *assignment) {
    rig_job_t *job = TB_OWNER(poll, rig_job_t, poll);
    tb_str_copy(job->turn_id.hex, sizeof job->turn_id.hex, assignment->turn_id);
    rig_describe(&job->prompt, assignment);
    for (size_t i = 0; i < assignment->message_count; i++)
        job->states += assignment->messages[i].provider_state.len > 0;
    if (rig.assigned)
        rig.assigned(assignment);
}

static void job_refused(tb_turn_poll_t *poll, tb_status_t status, const char *cause) {
    (void)cause;
    TB_OWNER(poll, rig_job_t, poll)->refusal = status;
}

static void stream_closed(tb_result_stream_t *stream, const char *cause) {
    TB_OWNER(stream, rig_job_t, stream)->dropped = cause != NULL;
}

tb_job_ref_t rig_wanted(const char *model) {
    tb_buf_t refs = {0};
    tb_scheduler_wanted(tb_engine_scheduler(rig.engine), &refs);
    tb_job_ref_t found = {0};
    for (size_t at = 0; at < refs.len; at += sizeof found)
        if (strcmp(((tb_job_ref_t *)(refs.data + at))->name, model) == 0)
            memcpy(&found, refs.data + at, sizeof found);
    tb_buf_free(&refs);
    return found;
}

rig_job_t *rig_poll_as(const char *model, const char *id, uint32_t capacity, const char *peer) {
    rig_job_t *job = TB_NEW(rig.pool, rig_job_t, 1);
    job->poll =
        (tb_turn_poll_t){.assign = job_assigned, .refuse = job_refused, .capacity = capacity};
    tb_str_copy(job->poll.peer, sizeof job->poll.peer, tb_str(peer));
    job->poll.profile.abilities = TB_ABILITY_OPTIONS | TB_ABILITY_PDFS;
    job->stream.close = stream_closed;
    world.jobs = tb_grow(world.jobs, world.job_count, &world.job_capacity, sizeof(void *));
    world.jobs[world.job_count++] = job;
    tb_dispatcher_poll(tb_engine_dispatcher(rig.engine), tb_str(id), tb_str(model), &job->poll);
    return job;
}

rig_job_t *rig_poll(const char *model) {
    return rig_poll_as(model, rig_wanted(model).id, 8, "");
}

bool rig_claim(rig_job_t *job) {
    return tb_dispatcher_claim(tb_engine_dispatcher(rig.engine), tb_str(job->turn_id.hex),
                               TB_STR(""), &job->stream);
}

rig_job_t *rig_take(const char *model) {
    rig_disk();
    rig_job_t *job = rig_poll(model);
    assert_true(rig_claim(job));
    return job;
}

void rig_stream(rig_job_t *job, const char *text) {
    tb_result_stream_event(&job->stream, &(tb_event_t){TB_EVENT_TEXT, .text = tb_str(text)});
}

void rig_answer(rig_job_t *job, const char *spelling) {
    tb_event_t event = {TB_EVENT_COMPLETE,
                        .answer = {rig_message(spelling), TB_END_TURN, rig.usage}};
    event.answer.msg.provider_state = TB_STR("{\"signed\":true}");
    tb_result_stream_event(&job->stream, &event);
}

void rig_fail(rig_job_t *job, int32_t code, tb_error_kind_t kind) {
    tb_result_stream_event(
        &job->stream,
        &(tb_event_t){TB_EVENT_ERROR, .error = {code, kind, rig.origin, .message = TB_STR("no")}});
}

void rig_job_ends(tb_job_ref_t ref, bool failed) {
    for (size_t i = 0; i < world.job_count; i++)
        tb_turn_poll_cancel(&world.jobs[i]->poll);
    tb_engine_job_ended(rig.engine, &(tb_job_state_t){ref, true, failed, .cause = "exited"});
}

tb_str_t rig_serve(const char *answer) {
    rig_job_t *job = rig_take("alpha");
    rig_answer(job, answer);
    rig_disk();
    return tb_buf_str(&job->prompt);
}

tb_str_t rig_serve_error(int32_t code, tb_error_kind_t kind) {
    rig_job_t *job = rig_take("alpha");
    rig_fail(job, code, kind);
    rig_disk();
    return tb_buf_str(&job->prompt);
}

/* ---- Life ---- */

void rig_pass(tb_ms_t time) {
    const tb_ms_t end = rig.now + time;
    while (world.wake <= end) {
        rig.now = world.wake > rig.now ? world.wake : rig.now;
        world.wake = INT64_MAX;
        tb_engine_tick(rig.engine);
    }
    rig.now = end;
}

/* Nothing more reaches the disk. */
static void stop_engine(void) {
    for (size_t i = 0; i < world.job_count; i++)
        tb_turn_poll_cancel(&world.jobs[i]->poll);
    for (size_t i = world.agent_count; i-- > 0;)
        rig_hang_up(world.agents[i]);
    rig.store = NULL;
    tb_engine_drain(rig.engine, tb_engine_conf(rig.engine)->grpc.drain_timeout);
    /* The engine's own turns have nobody to hang up, and the inbox's file gets no answer. */
    for (int round = 0; round < 3 && !rig.drained; round++) {
        rig_pass(round * rig.conf->grpc.drain_timeout);
        while (tb_list_first(&world.busy))
            rig_disk_fails(0);
    }
    assert_true(rig.drained);
    tb_engine_free(rig.engine);
}

void rig_crash(void) {
    stop_engine();
    start_engine();
}

int rig_setup(void **state) {
    (void)state;
    tb_log_set_level(TB_ERROR);
    rig = (rig_t){.pool = tb_pool_new(), .origin = TB_FROM_PROVIDER, .now = TB_SECOND};
    rig.conf =
        tb_pool_alloc(rig.pool, sizeof(tb_conf_t) + 2 * sizeof(tb_model_t) + sizeof(tb_channel_t));
    rig.conf->grpc.drain_timeout = 120 * TB_SECOND;
    rig.conf->history.idle_timeout = 300 * TB_SECOND;
    rig.conf->turns.start_timeout = 30 * TB_SECOND;
    rig.conf->turns.claim_timeout = 5 * TB_SECOND;
    rig.conf->turns.timeout = 3600 * TB_SECOND;
    rig.conf->inbox.timeout = 3600 * TB_SECOND;
    rig.conf->turns.max_queued = 64;
    rig.conf->turns.max_open = 4096;
    rig.conf->max_memory_mib = 2048;
    rig.conf->model_count = 2;
    rig.conf->models[0] = (tb_model_t){"alpha", .concurrency = 8, .stall_timeout = 300 * TB_SECOND};
    rig.conf->models[1] = (tb_model_t){"beta", .concurrency = 8, .stall_timeout = 300 * TB_SECOND};
    memset(&world, 0, sizeof world);
    tb_list_init(&world.busy);
    start_engine();
    return 0;
}

int rig_teardown(void **state) {
    (void)state;
    stop_engine();
    for (file_t *file; (file = tb_map_any(&world.files)); tb_map_remove(&world.files, file))
        tb_buf_free(&file->lines);
    for (size_t i = 0; i < world.agent_count; i++)
        tb_buf_free(&world.agents[i]->heard);
    for (size_t i = 0; i < world.job_count; i++)
        tb_buf_free(&world.jobs[i]->prompt);
    free(world.agents);
    free(world.jobs);
    tb_pool_free(rig.pool);
    return 0;
}
