/* The turn engine with its whole world in memory: a clock, a disk, agents and Jobs. Nothing happens
 * until a test makes it, so events can come in any order. There is one rig at a time. */
#pragma once

#include "engine/engine.h"
#include "unit.h"

typedef struct {
    tb_agent_t agent;
    /* What it has been told, as "text(Hi) complete(Hi) ", "error(502) " or "refused(2) ". */
    tb_buf_t heard;
    tb_err_t cause; /* Of the error or refusal. */
    tb_err_t notice;
    tb_error_kind_t kind;
    tb_error_origin_t origin;
    uint32_t retry_after_ms;
    bool ended;
} rig_agent_t;

typedef struct {
    tb_turn_poll_t poll;
    tb_result_stream_t stream;
    tb_status_t refusal;
    tb_id_t turn_id; /* Empty until it is assigned a turn. */
    tb_buf_t prompt; /* That turn, as rig_describe has it. */
    size_t states;   /* How many of its messages have provider state. */
    bool dropped;    /* The engine ended its stream. */
} rig_job_t;

typedef struct {
    tb_pool_t *pool;
    tb_engine_t *engine;
    tb_conf_t *conf; /* Models "alpha" and "beta", room for a channel, and the usual limits. */
    tb_ms_t now;
    bool drained;
    tb_usage_t usage;         /* What the next answers report. */
    tb_error_origin_t origin; /* Whose the Jobs say that their next errors are. */
    tb_spent_t spent;         /* The latest total that was stored. */
    size_t places_taken, places_released;
    /* If set, it gets the changes for the inbox's file. */
    void (*store)(uint64_t number, tb_str_t changes);
    /* If set, it sees each assignment as a Job gets it. */
    void (*assigned)(const tb_assignment_t *assignment);
} rig_t;

extern rig_t rig;

int rig_setup(void **state);
int rig_teardown(void **state);
#define RIG_TEST(function) cmocka_unit_test_setup_teardown(function, rig_setup, rig_teardown)

/* A message from "user:TEXT", "assistant:TEXT", "call:ID" or "result:ID:TEXT". */
tb_message_t rig_message(const char *spelling);
/* Spells an assignment as "system:S tools:T user:TEXT assistant:TEXT+call:ID result:ID:TEXT ". */
void rig_describe(tb_buf_t *out, const tb_assignment_t *assignment);

/* Starts a turn. `messages` are spellings with "|" between them. */
rig_agent_t *rig_ask(const char *messages, tb_request_t request);
#define ASK(messages, ...) rig_ask(messages, (tb_request_t){.message_count = 0, __VA_ARGS__})
rig_agent_t *rig_reset(const char *conversation);
void rig_hang_up(rig_agent_t *agent);

bool rig_disk_step(void);         /* Completes the oldest load or append; false if there is none. */
void rig_disk(void);              /* Completes all of them, and those that follow. */
void rig_disk_loads(void);        /* Completes loads until the oldest work is an append. */
void rig_disk_fails(size_t kept); /* Fails the oldest append, of which `kept` lines stay. */
void rig_disk_answers_too_late(void); /* The oldest append is stored, but times out. */
tb_buf_t *rig_log(const char *name);  /* The lines on disk. */
/* What they are, as "turn system user assistant failed ". */
tb_str_t rig_log_kinds(const char *name);
/* Loses everything but the disk. */
void rig_crash(void);
void rig_pass(tb_ms_t time);

tb_job_ref_t rig_wanted(const char *model); /* The newest; its id is empty if there is none. */
rig_job_t *rig_poll_as(const char *model, const char *id, uint32_t capacity, const char *peer);
rig_job_t *rig_poll(const char *model); /* As the wanted Job. */
bool rig_claim(rig_job_t *job);
/* Lets the disk work, then takes and claims the next turn of `model`. */
rig_job_t *rig_take(const char *model);
void rig_stream(rig_job_t *job, const char *text);
/* These two leave the ending on its way to the disk. */
void rig_answer(rig_job_t *job, const char *spelling);
void rig_fail(rig_job_t *job, int32_t code, tb_error_kind_t kind);
void rig_job_ends(tb_job_ref_t ref, bool failed);

/* Runs the next turn of "alpha" to its end. Each returns the prompt that the Job was given. */
tb_str_t rig_serve(const char *answer);
tb_str_t rig_serve_error(int32_t code, tb_error_kind_t kind);

#define assert_heard(agent, text) assert_str(tb_buf_str(&(agent)->heard), text)
