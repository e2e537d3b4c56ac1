/* Which conversations are in memory, with their logs open. */
#include "history/limits.h"
#include "turn/state.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static void open_log(tb_conversation_t *lane) {
    lane->loaded = false;
    lane->log = lane->engine->host->open_log(lane->name, lane);
}

void tb_lane_open_router_log(tb_conversation_t *lane) {
    char name[TB_LOG_NAME_SIZE];
    snprintf(name, sizeof name, "%s" TB_ROUTER_SUFFIX, lane->name);
    lane->loaded = false;
    lane->router_log = lane->engine->host->open_log(name, lane);
}

void tb_lane_close_router_log(tb_conversation_t *lane) {
    if (lane->router_log)
        lane->engine->host->close_log(lane->router_log);
    lane->router_log = NULL;
}

static void close_log(tb_conversation_t *lane) {
    tb_lane_close_router_log(lane);
    lane->engine->host->close_log(lane->log);
    tb_history_free(&lane->conversation);
    tb_records_free(&lane->appending);
}

void tb_lane_read_again(tb_conversation_t *lane) {
    close_log(lane);
    open_log(lane);
}

static void end_idleness(tb_conversation_t *lane) {
    lane->engine->idle_count -= lane->idle.next != NULL;
    lane->engine->idle_size -= lane->idle_size;
    lane->idle_size = 0;
    tb_list_remove(&lane->idle);
}

tb_conversation_t *tb_lane_need(tb_engine_t *engine, const char name[TB_CONVERSATION_SIZE]) {
    tb_conversation_t *lane = tb_map_get(&engine->lanes, name);
    if (!lane) {
        lane = tb_alloc(sizeof *lane);
        memcpy(lane->name, name, sizeof lane->name);
        lane->engine = engine;
        tb_list_init(&lane->queue);
        tb_map_add(&engine->lanes, lane);
        engine->stats.conversations++;
        open_log(lane);
    }
    end_idleness(lane);
    return lane;
}

static void unload(tb_conversation_t *lane) {
    tb_log(TB_DEBUG, "conversation \"%s\": left memory", lane->name);
    end_idleness(lane);
    close_log(lane);
    tb_map_remove(&lane->engine->lanes, lane);
    lane->engine->stats.conversations--;
    tb_inbox_poke(lane->engine);
    free(lane);
}

/* One always may stay, or a large conversation would be read again for each of its turns. */
static bool are_too_many_idle(const tb_engine_t *engine) {
    const size_t max = engine->conf->history.max_idle_mib * TB_MIB;
    return engine->idle_count > TB_IDLE_CONVERSATIONS_MAX ||
           (engine->idle_count > 1 && max > 0 && engine->idle_size > max);
}

void tb_lanes_expire(tb_engine_t *engine, tb_ms_t time) {
    TB_LIST_EACH (link, &engine->idle_lanes) {
        tb_conversation_t *lane = TB_OWNER(link, tb_conversation_t, idle);
        if (lane->idle_since > time && !are_too_many_idle(engine)) {
            tb_engine_wake_by(engine, lane->idle_since + engine->conf->history.idle_timeout);
            return;
        }
        unload(lane);
    }
}

void tb_lane_rest_if_idle(tb_conversation_t *lane) {
    tb_engine_t *engine = lane->engine;
    if (lane->turn_count > 0)
        return;
    if (!lane->loaded) {
        unload(lane);
        return;
    }
    lane->idle_since = engine->host->now();
    tb_list_append(&engine->idle_lanes, &lane->idle);
    engine->idle_count++;
    lane->idle_size = tb_history_size(&lane->conversation);
    engine->idle_size += lane->idle_size;
    tb_lanes_expire(engine, lane->idle_since - engine->conf->history.idle_timeout);
}
