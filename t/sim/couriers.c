/* Channel Jobs. A platform offers each message until it is acknowledged, and sometimes after. */
#include "parties.h"

typedef struct {
    tb_courier_t courier;
    bool is_connected;
    size_t offered;    /* How many of all messages this connection has gone through. */
    tb_str_t *replies; /* The ids of those that it has yet to post. */
    size_t reply_count, reply_capacity;
} courier_t;

static courier_t couriers[SIM_PROCESSES];

static courier_t *connected(tb_courier_t *base) {
    courier_t *courier = TB_OWNER(base, courier_t, courier);
    SIM_CHECK(courier->is_connected, "a Channel Job is called after its stream has ended");
    return courier;
}

static process_t *process_of(const courier_t *courier) {
    return &sim_processes[courier - couriers];
}

static void on_welcome(tb_courier_t *base, const tb_spot_t *last, size_t count,
                       const tb_people_t *people) {
    (void)last, (void)count, (void)people;
    SIM_CHECK(launcher_wants(&process_of(connected(base))->ref),
              "a Channel Job that is not wanted is let in");
}

static void on_ack(tb_courier_t *base, tb_spot_t spot) {
    sim_trace("  job %td gets the ack of %.*s", connected(base) - couriers,
              TB_FMT(spot.message_id));
    post_acked(spot);
}

static void on_working(tb_courier_t *base, tb_spot_t spot, bool is_working) {
    (void)spot, (void)is_working;
    connected(base);
}

static void on_send(tb_courier_t *base, tb_spot_t spot, tb_str_t id, tb_str_t text) {
    courier_t *courier = connected(base);
    sim_trace("  job %td gets reply %.*s", courier - couriers, TB_FMT(text));
    post_sending(process_of(courier)->ref.name, spot, id, text);
    courier->replies =
        tb_grow(courier->replies, courier->reply_count, &courier->reply_capacity, sizeof id);
    courier->replies[courier->reply_count++] = tb_pool_copy(sim.pool, id);
}

static void on_close(tb_courier_t *base, tb_verdict_t verdict, const char *cause) {
    courier_t *courier = connected(base);
    sim_trace("  job %td is closed: %s", courier - couriers, cause);
    courier->is_connected = false;
    process_of(courier)->is_denied |= verdict == TB_DENIED;
}

static void connect_courier(courier_t *courier) {
    const tb_job_ref_t *ref = &process_of(courier)->ref;
    sim_trace("job %td connects", courier - couriers);
    courier->courier =
        (tb_courier_t){on_welcome, on_ack, on_working, on_send, on_close, .job = NULL};
    courier->is_connected = true;
    courier->offered = courier->reply_count = 0;
    tb_mail_connect(sim.engine, tb_str(ref->name), tb_str(ref->name), tb_str(ref->id),
                    &courier->courier);
    if (courier->is_connected)
        tb_mail_status(&courier->courier, true, TB_STR(""));
}

static bool offer(courier_t *courier, const message_t *message) {
    if (strcmp(message->channel, process_of(courier)->ref.name) != 0)
        return false;
    sim_trace("job %td offers %s", courier - couriers, message->spot.message_id.ptr);
    tb_block_t text = {TB_TEXT, .data = message->spot.message_id};
    tb_mail_receive(&courier->courier, message->spot,
                    tb_str(message->is_allowed ? "friend" : "stranger"),
                    &(tb_msg_t){TB_USER, .blocks = &text, .block_count = 1});
    return true;
}

static bool offer_next(courier_t *courier) {
    for (const message_t *message; (message = post_message(courier->offered));) {
        courier->offered++;
        if (!message->is_acked && offer(courier, message))
            return true;
    }
    return false;
}

static bool confirm(courier_t *courier) {
    if (courier->reply_count == 0)
        return false;
    const size_t at = sim_below(courier->reply_count);
    const tb_str_t id = courier->replies[at];
    courier->replies[at] = courier->replies[--courier->reply_count];
    sim_trace("job %td has posted %s", courier - couriers, id.ptr);
    post_confirmed(id);
    tb_mail_sent(&courier->courier, id, tb_str(sim_fault(5) ? "the chat has gone" : ""));
    return true;
}

bool couriers_work(void) {
    SIM_EACH (i, SIM_PROCESSES) {
        courier_t *courier = &couriers[i];
        if (!process_can_act(i, TB_JOB_CHANNEL))
            continue;
        if (sim_processes[i].is_denied)
            process_exit(i, false);
        else if (!courier->is_connected)
            connect_courier(courier);
        else if (!offer_next(courier) && !confirm(courier))
            continue;
        return true;
    }
    return false;
}

bool couriers_write(void) {
    const char *channel = sim_channels[sim_below(SIM_CHANNELS)];
    const char *chat = sim_chance(50) ? "hall" : "porch";
    return post_write(channel, chat, sim_chance(90));
}

bool couriers_repeat(void) {
    SIM_EACH (i, SIM_PROCESSES)
        if (couriers[i].is_connected && post_count() > 0)
            return offer(&couriers[i], post_message(sim_below(post_count())));
    return false;
}

void couriers_cut_off(size_t process) {
    tb_mail_disconnect(&couriers[process].courier);
    couriers[process].is_connected = false;
}
