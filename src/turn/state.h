/* The engine's state, shared by its parts: engine.c admits turns and keeps time, lane.c takes each
 * through its conversation's queue and log, dispatch.c through its model's Job, and budget.c counts
 * what it cost. lane_cache.c keeps conversations in memory, jobs.c and channels.c decide which Jobs
 * should exist, and inbox.c follows people's messages through their turns. */
#pragma once

#include "conversation/history.h"
#include "core/map.h"
#include "inbox/inbox.h"

#define TB_NEVER INT64_MAX

/* An LLM Job. */
typedef struct {
    tb_link_t link;
    tb_job_ref_t ref;
    tb_model_t model;
    bool is_held; /* Back from the launcher, because the last one failed. */
    tb_ms_t due;  /* When it is launched if it is held, else when it must have called. */
    bool has_called, has_ended;
    bool retired; /* It gets no more turns, and is let go once those it has are over. */
    tb_list_t waiting, waiters;
    size_t running, capacity;
    tb_ms_t last_busy; /* When it last got or ended a turn. */
} tb_job_t;

typedef enum {
    TB_QUEUED,   /* Behind its conversation's other turns. Not logged yet. */
    TB_LOGGING,  /* Its messages are on their way to disk. */
    TB_WAITING,  /* For its model's Job to ask. */
    TB_ASSIGNED, /* For that Job to claim it. */
    TB_STREAMING,
    TB_ENDING, /* Its ending is on its way to disk. */
} tb_turn_state_t;

struct tb_turn {
    tb_link_t open;  /* In the engine's list. */
    tb_link_t place; /* In the list that its state has it wait in. */
    tb_conversation_t *lane;
    tb_agent_t *agent; /* NULL once it has hung up. */
    tb_turn_state_t state;
    tb_valid_request_t intake;
    bool is_reset;
    tb_inbox_message_t *letter; /* That it works on, or NULL. */
    bool follows_delivery;      /* It is that letter's first turn. */
    bool was_put_back;          /* In the queue, because its log had changed. */
    const tb_record_t *ending;

    tb_job_t *job;
    tb_result_stream_t *stream;
    tb_id_t id;              /* Of its latest assignment. */
    char peer[TB_PEER_SIZE]; /* Where a claim with no id may come from. */
    unsigned lost;           /* Assignments that came to nothing. */
    tb_ms_t arrived, deadline, step_deadline;
    tb_buf_t text; /* What has streamed. */
    size_t streamed, calls;
};

struct tb_conversation {
    char name[TB_CONVERSATION_SIZE];
    tb_engine_t *engine;
    void *log;
    void *router_log; /* Opened by the router's first turn. */
    bool loaded;      /* No load is under way. */
    tb_history_t conversation;
    tb_records_t appending;
    tb_turn_t *active;
    tb_list_t queue;
    size_t turn_count;    /* The active one too. */
    uint64_t looping_for; /* The number of the subscriber that is expected to go on, or 0. */
    tb_ms_t looping_until;
    tb_link_t idle;
    tb_ms_t idle_since;
    size_t idle_size; /* Its part of the engine's. */
};

typedef struct {
    tb_list_t list; /* The oldest first. */
    tb_map_t by_id;
    size_t count;
} tb_notes_t;

struct tb_engine {
    const tb_host_t *host;
    const tb_conf_t *conf;
    tb_list_t turns;
    size_t turn_count, turn_bytes;
    tb_engine_stats_t stats;
    tb_map_t accounts;
    tb_map_t lanes;
    tb_list_t idle_lanes; /* The longest idle first. */
    size_t idle_count, idle_size;
    tb_list_t jobs, channels;
    bool is_starting;
    tb_list_t unclaimed;
    struct {
        tb_list_t letters;
        size_t count, size;
        tb_list_t subscribers;
        uint64_t subscriptions;
    } inbox;
    struct {
        bool is_restored, expects_agent;
        tb_list_t messages, replies;
        size_t reply_size;
        tb_notes_t seen, chats;
        tb_buf_t changes;      /* For the journal. */
        uint64_t sent, stored; /* The numbers of the latest changes that are. */
    } mail;
    tb_ms_t wake;
    bool draining, is_drained;
    tb_ms_t drain_deadline, replies_deadline;
};

/* engine.c */
void tb_engine_wake_by(tb_engine_t *engine, tb_ms_t time);
/* The model of that name, or the default one if `name` is empty. NULL, with `err`, if none. */
const tb_model_t *tb_engine_model(const tb_engine_t *engine, tb_str_t name, tb_err_t *err);
void tb_turn_free(tb_turn_t *turn);

/* lane.c */
void tb_lane_add(tb_engine_t *engine, tb_turn_t *turn);
void tb_lane_refuse(tb_turn_t *turn, tb_status_t status, const char *cause); /* A queued turn. */
/* Takes over `ending`, logs it and then tells the agent. Only a turn's first ending counts. */
void tb_lane_end(tb_turn_t *turn, tb_record_t *ending);
void tb_lane_fail(tb_turn_t *turn, const tb_turn_error_t *fault);
/* For the engine's own errors, which go to the process log too. */
TB_PRINTF(4)
void tb_lane_failf(tb_turn_t *turn, int32_t code, tb_error_kind_t kind, const char *format, ...);

/* lane_cache.c */
/* One that is not in memory starts to load. Either way it stays until tb_lane_rest_if_idle. */
tb_conversation_t *tb_lane_need(tb_engine_t *engine, const char name[TB_CONVERSATION_SIZE]);
void tb_lane_open_router_log(tb_conversation_t *lane);
void tb_lane_close_router_log(tb_conversation_t *lane);
void tb_lane_read_again(tb_conversation_t *lane);
void tb_lane_rest_if_idle(tb_conversation_t *lane); /* May unload it. */
/* Unloads those that have been idle since `time` or earlier. */
void tb_lanes_expire(tb_engine_t *engine, tb_ms_t time);

/* dispatch.c */
void tb_dispatch_add(tb_turn_t *turn);
/* Takes a turn that is ending away from its Job. */
void tb_dispatch_remove(tb_turn_t *turn);
void tb_dispatch_overdue(tb_turn_t *turn); /* Its step's deadline has passed. */
/* Makes the assignments that the latest event allows, and lets go of Jobs that are done. */
void tb_dispatch_run(tb_engine_t *engine);

/* jobs.c */
bool tb_job_is_external(const tb_job_t *job);
bool tb_job_is_pod(const tb_job_t *job);
tb_job_t *tb_job_current(const tb_engine_t *engine, const tb_model_t *model); /* Or NULL. */
tb_job_t *tb_job_need(tb_engine_t *engine, const tb_model_t *model);
void tb_job_retire(tb_job_t *job); /* The turns that wait for it go to a new one. */
void tb_job_give_up(tb_engine_t *engine, tb_job_t *job); /* Retires one that has failed. */
bool tb_jobs_adopt(tb_engine_t *engine, const tb_job_ref_t *ref);
void tb_jobs_configure(tb_engine_t *engine);
void tb_jobs_tick(tb_engine_t *engine);
void tb_jobs_wanted(const tb_engine_t *engine, tb_buf_t *refs);
void tb_jobs_count(const tb_engine_t *engine, const tb_model_t *model, tb_model_stats_t *stats);
void tb_jobs_free(tb_engine_t *engine);

/* channels.c */
bool tb_channels_adopt(tb_engine_t *engine, const tb_job_ref_t *ref);
void tb_channels_configure(tb_engine_t *engine);
void tb_channels_tick(tb_engine_t *engine);
void tb_channels_wanted(const tb_engine_t *engine, tb_buf_t *refs);
void tb_channels_job_ended(tb_engine_t *engine, const tb_job_state_t *state);
void tb_channels_free(tb_engine_t *engine);

/* inbox.c */
void tb_inbox_poke(tb_engine_t *engine); /* The agent may have become free. */
void tb_inbox_tick(tb_engine_t *engine);
tb_inbox_message_t *tb_inbox_letter_for(const tb_engine_t *engine,
                                        const tb_request_t *request); /* Or NULL. */
void tb_inbox_turn_opened(tb_turn_t *turn, tb_inbox_message_t *letter);
void tb_inbox_turn_refused(tb_turn_t *turn, tb_status_t status, const char *cause);
/* `answer` is NULL unless a model gave one. */
void tb_inbox_turn_ended(tb_turn_t *turn, const tb_event_t *event, const tb_record_t *answer);

/* mail_store.c */
void tb_mail_init(tb_engine_t *engine);
void tb_mail_review(tb_engine_t *engine); /* Before letters are delivered. */
void tb_mail_tick(tb_engine_t *engine);   /* After that. */
/* While an online channel has replies to post, or changes that the disk has not taken. */
bool tb_mail_is_busy(const tb_engine_t *engine);
void tb_mail_free(tb_engine_t *engine);

/* budget.c */
tb_account_t *tb_budget_account(tb_engine_t *engine, const char *model);
/* False, having failed the turn, if its model has spent its daily tokens. */
bool tb_budget_allows(tb_turn_t *turn, const tb_model_t *model);
/* Counts a turn that is still with its Job, and notes in `ending` what had to be estimated. */
void tb_budget_charge(const tb_turn_t *turn, tb_record_t *ending);
