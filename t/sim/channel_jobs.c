/* Channel Jobs. A platform offers each message until it is acknowledged, and sometimes after. */
#include "parties.h"

typedef struct {
    tb_channel_stream_t stream;
    bool is_connected, is_handing_over;
    size_t offered;               /* How many of all messages this connection has gone through. */
    tb_outgoing_reply_t *replies; /* Those that it has yet to post, a character in each part. */
    size_t reply_count, reply_capacity;
} channel_job_t;

static channel_job_t channel_jobs[SIM_PROCESSES];

static channel_job_t *connected(tb_channel_stream_t *base) {
    channel_job_t *stream = TB_OWNER(base, channel_job_t, stream);
    SIM_CHECK(stream->is_connected, "a Channel Job is called after its stream has ended");
    return stream;
}

static process_t *process_of(const channel_job_t *stream) {
    return &sim_processes[stream - channel_jobs];
}

static void on_welcome(tb_channel_stream_t *base, const tb_message_ref_t *last, size_t count,
                       const tb_allow_list_t *people) {
    (void)last, (void)count, (void)people;
    SIM_CHECK(launcher_wants(&process_of(connected(base))->ref),
              "a Channel Job that is not wanted is let in");
}

static void on_ack(tb_channel_stream_t *base, tb_message_ref_t ref) {
    sim_trace("  job %td gets the ack of %.*s", connected(base) - channel_jobs,
              TB_FMT(ref.message_id));
    chats_acked(ref);
}

static void on_working(tb_channel_stream_t *base, tb_message_ref_t ref, bool is_working) {
    (void)ref, (void)is_working;
    connected(base);
}

static void on_send(tb_channel_stream_t *base, const tb_outgoing_reply_t *reply) {
    channel_job_t *stream = connected(base);
    const char *channel = process_of(stream)->ref.name;
    sim_trace("  job %td gets reply %.*s", stream - channel_jobs, TB_FMT(reply->text));
    for (size_t i = 0; i < SIM_PROCESSES; i++)
        SIM_CHECK(!channel_jobs_is_handing_over(i) ||
                      strcmp(sim_processes[i].ref.name, channel) != 0,
                  "a reply is sent while a Job that hands over may still post it");
    chats_sending(channel, reply);
    stream->replies =
        tb_grow(stream->replies, stream->reply_count, &stream->reply_capacity, sizeof *reply);
    stream->replies[stream->reply_count++] =
        (tb_outgoing_reply_t){.id = tb_pool_copy(sim.pool, reply->id),
                              .text = tb_pool_copy(sim.pool, reply->text),
                              .posted_parts = reply->posted_parts};
}

static void on_hand_over(tb_channel_stream_t *base) {
    sim_trace("  job %td is asked to hand over", connected(base) - channel_jobs);
    connected(base)->is_handing_over = true;
}

static void on_close(tb_channel_stream_t *base, tb_status_t status, const char *cause) {
    channel_job_t *stream = connected(base);
    sim_trace("  job %td is closed: %s", stream - channel_jobs, cause);
    stream->is_connected = false;
    process_of(stream)->is_denied |= status == TB_STATUS_DENIED;
}

static void connect_job(channel_job_t *stream) {
    const tb_job_ref_t *ref = &process_of(stream)->ref;
    sim_trace("job %td connects", stream - channel_jobs);
    stream->stream = (tb_channel_stream_t){
        on_welcome, on_ack,   on_working,
        on_send,    on_close, .hand_over = sim_chance(80) ? on_hand_over : NULL};
    stream->is_handing_over = false;
    stream->is_connected = true;
    stream->offered = stream->reply_count = 0;
    tb_channels_connect(tb_engine_channels(sim.engine), tb_str(ref->name), tb_str(ref->name),
                        tb_str(ref->id), &stream->stream);
    if (stream->is_connected)
        tb_channel_stream_status(&stream->stream, true, TB_STR(""));
}

static bool offer(channel_job_t *stream, const message_t *message) {
    if (strcmp(message->channel, process_of(stream)->ref.name) != 0)
        return false;
    sim_trace("job %td offers %s", stream - channel_jobs, message->ref.message_id.ptr);
    tb_block_t text = {TB_TEXT,
                       .data = message->is_stop ? TB_STR("!stop") : message->ref.message_id};
    if (message->is_stop && message->is_allowed)
        chats_stop_offered(message);
    tb_channels_receive(tb_engine_channels(sim.engine), &stream->stream, message->ref,
                        tb_str(message->is_allowed ? "friend" : "stranger"),
                        &(tb_message_t){TB_USER, .blocks = &text, .block_count = 1});
    return true;
}

static bool offer_next(channel_job_t *stream) {
    for (const message_t *message; (message = chats_message(stream->offered));) {
        stream->offered++;
        if (!message->is_acked && offer(stream, message))
            return true;
    }
    return false;
}

static bool post(channel_job_t *stream) {
    if (stream->reply_count == 0)
        return false;
    const size_t at = sim_below(stream->reply_count);
    tb_outgoing_reply_t *reply = &stream->replies[at];
    const tb_str_t id = reply->id;
    if (reply->posted_parts + 1 < reply->text.len && sim_chance(50)) {
        sim_trace("job %td has posted a part of %s", stream - channel_jobs, id.ptr);
        chats_progress_reported(id, ++reply->posted_parts);
        tb_channels_reply_progress(tb_engine_channels(sim.engine), &stream->stream, id,
                                   reply->posted_parts);
        return true;
    }
    stream->replies[at] = stream->replies[--stream->reply_count];
    sim_trace("job %td has posted %s", stream - channel_jobs, id.ptr);
    chats_confirmed(id);
    tb_channels_reply_sent(tb_engine_channels(sim.engine), &stream->stream, id,
                           tb_str(sim_fault(5) ? "the chat has gone" : ""));
    return true;
}

bool channel_jobs_work(void) {
    SIM_EACH (i, SIM_PROCESSES) {
        channel_job_t *stream = &channel_jobs[i];
        if (!process_can_act(i, TB_JOB_CHANNEL))
            continue;
        if (sim_processes[i].is_denied)
            process_exit(i, false);
        else if (!stream->is_connected)
            connect_job(stream);
        else if (stream->is_handing_over && (stream->reply_count == 0 || sim_chance(40)))
            channel_jobs_cut_off(i);
        else if (!offer_next(stream) && !post(stream))
            continue;
        return true;
    }
    return false;
}

bool channel_jobs_write(void) {
    const char *channel = sim_channels[sim_below(SIM_CHANNELS)];
    const char *chat = sim_chance(50) ? "hall" : "porch";
    message_t *message = chats_write(channel, chat, sim_chance(90));
    if (message)
        message->is_stop = sim_chance(10);
    return message;
}

bool channel_jobs_repeat(void) {
    SIM_EACH (i, SIM_PROCESSES)
        if (channel_jobs[i].is_connected && chats_count() > 0)
            return offer(&channel_jobs[i], chats_message(sim_below(chats_count())));
    return false;
}

bool channel_jobs_is_handing_over(size_t process) {
    return channel_jobs[process].is_connected && channel_jobs[process].is_handing_over;
}

void channel_jobs_cut_off(size_t process) {
    tb_channel_stream_disconnect(&channel_jobs[process].stream);
    channel_jobs[process].is_connected = false;
}
