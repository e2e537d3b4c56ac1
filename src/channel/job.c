#include "channel/job.h"

#include "channel/incoming.h"
#include "channel/outgoing.h"
#include "core/file.h"
#include "core/loop.h"
#include "inbox/channel_stream.h"
#include "job/confinement.h"
#include "job/controller_link.h"
#include "job/stop_signals.h"
#include "process/process.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#define BACKOFF_MIN 20
#define BACKOFF_MAX (2 * TB_SECOND)
#define CREDENTIAL_INTERVAL TB_SECOND
/* A check of the credential that is this late shows that the Job was stopped. Another replica may
 * have taken over its replies since, so it posts nothing until the next check, by which time its
 * controller has told it so. */
#define LONG_PAUSE TB_SECOND
/* How long a shutdown waits for the posts in progress, and for their results to reach the
 * controller. */
#define SHUTDOWN_TIMEOUT (4 * TB_SECOND)
/* For this long a shutdown goes on with the replies that it has begun, since the next Job may be
 * slow to come. The rest of its time is for the last posts to be answered. */
#define FINISHING_TIME TB_SECOND
/* How long, and how often, a changed credential directory waits for the posts in progress. */
#define SWITCH_TIMEOUT (4 * TB_SECOND)
#define SWITCH_INTERVAL 50

static struct {
    const tb_job_conf_t *conf;
    tb_controller_link_t controller;
    tb_http_t *http;
    tb_bot_t bot;
    const tb_platform_driver_t *driver; /* NULL while the platform is stopped. */
    tb_rpc_t *stream;
    /* The controller accepts a stream by sending a welcome message. */
    bool is_welcomed, was_ever_welcomed;
    bool is_online, is_stopping, is_handing_over, has_sent_last_message;
    tb_ms_t finishing_deadline;
    tb_ms_t switch_deadline; /* 0 unless a changed credential directory waits to be used. */
    tb_ms_t next_check;
    bool was_paused; /* Before the last check. */
    bool is_bot_valid;
    bool is_starved; /* The last reading of the credential directory got no file descriptor. */
    tb_err_t error;  /* Why the platform is not started, or empty. */
    tb_pool_t *welcome_pool;
    const Pb__ChannelWelcome *welcome;
    tb_message_ref_t *known_chats;
    tb_list_t work; /* The messages that the agent is working on. */
    tb_ms_t backoff;
    tb_timer_t *reconnect_timer, *credential_timer, *give_up_timer, *shutdown_timer;
    int exit_status;
} job;

/* A message that the agent is working on. */
typedef struct {
    tb_link_t link;
    tb_pool_t *pool;
    tb_message_ref_t ref;
} work_t;

/* ---- For the queues and the drivers ---- */

const tb_bot_t *tb_channel_job_bot(void) {
    return &job.bot;
}

const tb_platform_driver_t *tb_channel_job_driver(void) {
    return job.driver;
}

void tb_channel_job_send(const Pb__ChannelInbound *message) {
    if (job.is_welcomed && !job.has_sent_last_message)
        tb_rpc_send(job.stream, &message->base);
}

bool tb_channel_allows_sender(tb_str_t sender) {
    for (size_t i = 0; i < job.welcome->n_allow_from; i++)
        if (tb_str_eq(sender, tb_wire_str(job.welcome->allow_from[i])))
            return true;
    return !job.welcome->limited;
}

bool tb_channel_has_allow_from(void) {
    return job.welcome->limited;
}

static bool is_check_late(void) {
    return job.next_check > 0 && tb_clock_now() > job.next_check + LONG_PAUSE;
}

bool tb_channel_job_may_post(const tb_reply_part_t *part) {
    if (!job.driver || job.error.text[0] || job.is_handing_over || job.switch_deadline)
        return false;
    /* With a controller that stores no progress, the next Job would start the reply over. */
    if (!job.welcome->stores_progress)
        return !job.is_stopping || part->number > 0;
    return job.is_welcomed && !job.was_paused && !is_check_late() &&
           (!job.is_stopping || (part->number > 0 && tb_clock_now() < job.finishing_deadline));
}

const tb_message_ref_t *tb_channel_known_chats(size_t *count) {
    *count = job.welcome->n_last;
    return job.known_chats;
}

bool tb_channel_has_controller(void) {
    return job.is_welcomed;
}

static const Pb__ChannelInbound *status_message(tb_pool_t *pool) {
    Pb__ChannelStatus *status = TB_NEW(pool, Pb__ChannelStatus, 1);
    pb__channel_status__init(status);
    status->online = job.is_online && !(job.is_stopping && job.has_sent_last_message);
    status->error = tb_wire_bytes(tb_str(job.error.text));
    Pb__ChannelInbound *inbound = TB_NEW(pool, Pb__ChannelInbound, 1);
    pb__channel_inbound__init(inbound);
    inbound->event_case = PB__CHANNEL_INBOUND__EVENT_STATUS;
    inbound->status = status;
    return inbound;
}

static void send_status(void) {
    tb_pool_t *pool = tb_pool_new();
    tb_channel_job_send(status_message(pool));
    tb_pool_free(pool);
}

void tb_channel_set_online(bool is_online) {
    if (job.is_online == is_online || job.error.text[0])
        return;
    job.is_online = is_online;
    send_status();
}

/* ---- The platform ---- */

static void show_work(tb_message_ref_t ref, bool is_working) {
    if (job.driver)
        job.driver->working(ref, is_working);
}

/* If `ref` is NULL, ends the work on every message. */
static void end_work(const tb_message_ref_t *ref) {
    TB_LIST_EACH (link, &job.work) {
        work_t *work = TB_OWNER(link, work_t, link);
        if (ref && !tb_message_ref_eq(*ref, work->ref))
            continue;
        show_work(work->ref, false);
        tb_list_remove(link);
        tb_pool_free(work->pool);
    }
}

static void begin_work(tb_message_ref_t ref) {
    tb_pool_t *pool = tb_pool_new();
    work_t *work = TB_NEW(pool, work_t, 1);
    *work = (work_t){.pool = pool, .ref = tb_message_ref_copy(pool, ref)};
    tb_list_append(&job.work, &work->link);
    show_work(work->ref, true);
}

static void stop_platform(void) {
    tb_timer_clear(job.give_up_timer);
    job.is_online = false;
    if (!job.driver)
        return;
    job.driver->stop();
    job.driver = NULL;
    tb_incoming_abandon_downloads();
    tb_outgoing_suspend();
}

/* The platform is started only after the controller has answered, because a platform may limit
 * how often a bot connects. Discord does. */
static void start_platform(void) {
    if (job.driver || job.error.text[0] || job.is_stopping)
        return;
    job.driver = tb_platform_drivers[job.bot.type];
    job.driver->start(&job.bot);
    tb_outgoing_resume();
}

static void on_given_up(void *unused) {
    (void)unused;
    stop_platform();
    tb_log(TB_WARN, "%s", job.error.text);
    send_status();
    tb_channel_job_continue_leaving();
}

void tb_channel_give_up(const char *format, ...) {
    if (job.error.text[0])
        return;
    tb_err_t cause;
    va_list args;
    va_start(args, format);
    vsnprintf(cause.text, sizeof cause.text, format, args);
    va_end(args);
    job.error = tb_bot_redact(&job.bot, tb_str(cause.text));
    tb_timer_set(job.give_up_timer, 0);
}

/* ---- The stream ---- */

static void on_welcome(const Pb__ChannelWelcome *welcome, tb_pool_t *pool) {
    tb_pool_free(job.welcome_pool);
    job.welcome_pool = tb_pool_hold(pool);
    job.welcome = welcome;
    job.known_chats = TB_NEW(pool, tb_message_ref_t, welcome->n_last);
    for (size_t i = 0; i < welcome->n_last; i++)
        job.known_chats[i] = (tb_message_ref_t){tb_wire_str(welcome->last[i]->chat),
                                                tb_wire_str(welcome->last[i]->message_id)};
    job.is_welcomed = job.was_ever_welcomed = true;
    job.backoff = 0;
    send_status();
    tb_incoming_resend_all();
    tb_outgoing_await_resending();
    start_platform();
}

static void on_outbound(void *unused, tb_str_t bytes) {
    (void)unused;
    tb_pool_t *pool = tb_pool_new();
    const Pb__ChannelOutbound *out = tb_wire_unpack(pool, &pb__channel_outbound__descriptor, bytes);
    const int kind = out ? (int)out->command_case : 0;
    if (kind == PB__CHANNEL_OUTBOUND__COMMAND_WELCOME) {
        on_welcome(out->welcome, pool);
    } else if (kind == PB__CHANNEL_OUTBOUND__COMMAND_ACK) {
        tb_incoming_acked(
            (tb_message_ref_t){tb_wire_str(out->ack->chat), tb_wire_str(out->ack->message_id)});
    } else if (kind == PB__CHANNEL_OUTBOUND__COMMAND_SEND_MESSAGE) {
        tb_outgoing_add(out->send_message);
    } else if (kind == PB__CHANNEL_OUTBOUND__COMMAND_HAND_OVER) {
        tb_log(TB_INFO, "handing over the replies, as the controller asks");
        job.is_handing_over = true;
        tb_channel_job_continue_leaving();
    } else if (kind == PB__CHANNEL_OUTBOUND__COMMAND_WORKING) {
        const tb_message_ref_t ref = {tb_wire_str(out->working->chat),
                                      tb_wire_str(out->working->message_id)};
        if (out->working->working)
            begin_work(ref);
        else
            end_work(&ref);
    }
    tb_pool_free(pool);
}

static void begin_shutdown(void *unused) {
    (void)unused;
    if (!job.is_stopping) {
        tb_timer_set(job.shutdown_timer, SHUTDOWN_TIMEOUT);
        job.finishing_deadline = tb_clock_now() + FINISHING_TIME;
    }
    job.is_stopping = true;
    if (job.exit_status == TB_EXIT_OUTDATED)
        job.exit_status = 0; /* It is told to stop, so it needs no successor. */
    job.switch_deadline = 0;
    tb_timer_clear(job.reconnect_timer);
    tb_timer_clear(job.credential_timer);
    tb_channel_job_continue_leaving();
}

/* The controller has a post made again unless it is told of it. So a shutdown or a handover waits
 * for the posts, and then for the stream to deliver their reports. */
void tb_channel_job_continue_leaving(void) {
    if (!(job.is_stopping || job.is_handing_over) || tb_outgoing_is_posting() ||
        job.has_sent_last_message)
        return;
    if (!job.is_welcomed) {
        tb_loop_stop();
        return;
    }
    tb_pool_t *pool = tb_pool_new();
    job.has_sent_last_message = true;
    tb_rpc_send_last(job.stream, &status_message(pool)->base);
    tb_pool_free(pool);
}

static void on_shutdown_timeout(void *unused) {
    (void)unused;
    tb_loop_stop();
}

static void drop_stream(void) {
    tb_rpc_cancel(job.stream);
    job.stream = NULL;
    job.is_welcomed = job.is_handing_over = job.has_sent_last_message = false;
    end_work(NULL);
}

static void on_closed(void *unused, grpc_status_code status, tb_str_t detail) {
    job.stream = NULL;
    drop_stream();
    if (job.is_stopping) {
        tb_channel_job_continue_leaving();
    } else if (status == GRPC_STATUS_PERMISSION_DENIED) {
        job.exit_status = tb_controller_link_denied(&job.controller, job.was_ever_welcomed, detail);
        begin_shutdown(unused);
    } else if (tb_controller_link_has_gone(&job.controller)) {
        begin_shutdown(unused);
    } else if (status == GRPC_STATUS_FAILED_PRECONDITION) {
        /* The channel's type does not match the credential. Keep trying, because the operator
         * may correct the type and leave the credential directory unchanged. */
        if (job.backoff < BACKOFF_MAX)
            tb_log(TB_WARN, "%.*s", TB_FMT(detail));
        stop_platform();
        tb_timer_set(job.reconnect_timer, job.backoff = BACKOFF_MAX);
    } else {
        /* The platform is to send its events to the Job of the replica that can take them. */
        if (tb_str_is(detail, TB_CHANNELS_ELSEWHERE_TEXT))
            stop_platform();
        if (job.backoff == 0)
            tb_log(TB_INFO, "no stream to the controller (status %d: %.*s); trying again", status,
                   TB_FMT(detail));
        job.backoff = tb_backoff(job.backoff, BACKOFF_MIN, BACKOFF_MAX);
        tb_timer_set(job.reconnect_timer, job.backoff);
    }
}

static void open_stream(void *unused) {
    static const tb_rpc_handlers_t handlers = {.message = on_outbound, .closed = on_closed};
    Pb__ChannelRegister request = PB__CHANNEL_REGISTER__INIT;
    if (job.is_bot_valid)
        request.channel_type = tb_wire_bytes(tb_str(tb_platform_names[job.bot.type]));
    request.channel_name = tb_wire_bytes(tb_str(job.conf->name));
    request.hands_over = true;
    request.job_id = tb_wire_bytes(tb_str(job.conf->job_id));
    Pb__ChannelInbound inbound = PB__CHANNEL_INBOUND__INIT;
    inbound.event_case = PB__CHANNEL_INBOUND__EVENT_REGISTER;
    inbound.register_ = &request;
    const tb_call_options_t options = {.method = TB_METHOD("ChannelStream")};
    job.stream = tb_client_call(job.controller.client, &options, &handlers, unused);
    tb_rpc_send(job.stream, &inbound.base);
}

/* ---- The credential directory ---- */

static bool prepare_bot(tb_bot_t *bot, tb_err_t *err) {
    const tb_platform_driver_t *driver = tb_platform_drivers[bot->type];
    bot->hosts = driver->hosts;
    bot->http = job.http;
    return (bot->has_base_url ||
            tb_url_parse(bot->pool, driver->default_base_url, &bot->base_url, err)) &&
           (tb_http_trust(job.http, bot->extra_ca, err) ||
            tb_fail(err, "%s/ca.crt: %s", job.conf->secret_dir, err->text));
}

/* Stopping the platform would cut off the posts in progress, and have them made again. */
static bool must_delay_switch(void) {
    if (!job.switch_deadline) {
        tb_log(TB_INFO, "the credential directory has changed");
        job.switch_deadline = tb_clock_now() + SWITCH_TIMEOUT;
    }
    return tb_outgoing_is_posting() && tb_clock_now() < job.switch_deadline;
}

static void watch_for_pause(void) {
    if (job.was_paused)
        tb_outgoing_resume();
    job.was_paused = is_check_late();
    job.next_check = tb_clock_now() + CREDENTIAL_INTERVAL;
}

/* Restarts the platform if the credential directory has changed. The stream is reopened too,
 * because the restarted platform needs the welcome message's list of each chat's newest message. */
static void check_credential(void *unused) {
    watch_for_pause();
    /* The first check runs before the loop, which therefore could not be stopped. */
    if (job.bot.pool && tb_job_is_outdated()) {
        begin_shutdown(unused);
        job.exit_status = TB_EXIT_OUTDATED;
        return;
    }
    tb_bot_t bot;
    tb_err_t err;
    const bool was_read = tb_bot_read(&bot, job.conf->secret_dir, &err);
    /* A lack of descriptors says nothing about the files, so the bot goes on as it is. */
    const bool was_starved = job.is_starved;
    job.is_starved = !was_read && job.is_bot_valid && tb_is_out_of_descriptors();
    if (job.is_starved && !was_starved)
        tb_log(TB_WARN, "%s", TB_OUT_OF_DESCRIPTORS);
    const bool has_changed =
        !job.is_starved && (!job.bot.pool || strcmp(bot.hash.hex, job.bot.hash.hex) != 0);
    const bool must_wait = has_changed && job.bot.pool && must_delay_switch();
    tb_timer_set(job.credential_timer, must_wait ? SWITCH_INTERVAL : CREDENTIAL_INTERVAL);
    if (!must_wait && job.switch_deadline) {
        job.switch_deadline = 0;
        tb_outgoing_resume();
    }
    if (!has_changed || must_wait) {
        tb_bot_clear(&bot);
        return;
    }
    drop_stream();
    stop_platform();
    tb_bot_clear(&job.bot);
    job.bot = bot;
    explicit_bzero(&bot, sizeof bot);
    job.is_bot_valid = was_read && prepare_bot(&job.bot, &err);
    job.error = job.is_bot_valid ? (tb_err_t){""} : err;
    if (!job.is_bot_valid)
        tb_log(TB_WARN, "%s", err.text);
    tb_timer_clear(job.reconnect_timer);
    open_stream(unused);
}

/* ---- Start and exit ---- */

static void serve(void) {
    job.http = tb_http_new();
    job.reconnect_timer = tb_timer_new(open_stream, NULL);
    job.credential_timer = tb_timer_new(check_credential, NULL);
    job.give_up_timer = tb_timer_new(on_given_up, NULL);
    job.shutdown_timer = tb_timer_new(on_shutdown_timeout, NULL);
    tb_list_init(&job.work);
    tb_stop_signals_watch(begin_shutdown, NULL);
    check_credential(NULL);
    tb_log(TB_INFO, "ready");
    tb_loop_run();
    drop_stream();
    stop_platform();
    tb_incoming_free();
    tb_outgoing_free();
    tb_bot_clear(&job.bot);
    tb_http_free(job.http);
}

int tb_channel_job_run(const tb_job_conf_t *conf, int controller_fd) {
    job.conf = conf;
    tb_incoming_limit_memory(conf->max_memory_mib);
    if (!tb_job_confine(conf, tb_bot_file_names, controller_fd) ||
        !tb_controller_link_open(&job.controller, conf, controller_fd))
        return 1;
    serve();
    tb_controller_link_close(&job.controller);
    return job.exit_status;
}
