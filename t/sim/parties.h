/* What the parties do. A function that returns bool, and takes nothing, is a step: it makes one
 * event, or returns false if it has none to make. */
#pragma once

#include "model.h"

/* ---- server.c: the engine's host, and its clock ---- */

void server_start(void);
void server_stop(void); /* Whether it has drained or not. */
bool server_has_drained(void);
bool server_tick(void);
bool server_wait(void);
bool server_sleep(void); /* Until the engine's next deadline. */
bool server_crash(void);
void server_check_empty(void);

/* ---- operator.c ---- */

#define SIM_MODELS 3
#define SIM_CHANNELS 2
extern const char *const sim_models[SIM_MODELS], *const sim_channels[SIM_CHANNELS];

void operator_install(void);
void operator_repair(void); /* Brings back every model and channel, with no error and no budget. */
bool operator_reload(void);
bool operator_reset(void);
bool operator_drain(void);
void operator_cut_off(void);

bool canceller_cancel(void);
bool canceller_watch(void);
bool canceller_is_waiting(void);
void canceller_cut_off(void);

/* ---- eraser.c ---- */

bool eraser_command(void);
bool eraser_offer_idle(void);
void eraser_erase_logs(uint64_t tag, tb_erasure_kind_t kind, const tb_erasure_target_t *targets,
                       size_t count);
bool eraser_is_erasing(const char *conversation);
bool eraser_is_waiting(void);
void eraser_cut_off(void);

/* ---- clients.c: the operator's `clients`, in half of the runs ---- */

#define SIM_CLIENTS 3
extern const char *const sim_clients[SIM_CLIENTS];

void clients_install(void);
void clients_repair(void);         /* Brings back every client, with every model. */
bool clients_pause(void);          /* Or resumes one. */
void clients_restore_pauses(void); /* For a server that has started. */
void clients_check_assignment(tb_str_t conversation);
void clients_reload(void);                  /* Removes one, or brings it back. */
tb_conf_t *clients_add_to(tb_conf_t *conf); /* Takes over `conf`. */
/* The id of the conversation `name` of the client with that number, or of "default". */
const char *clients_conversation(size_t client, const char *name);
void clients_check_record(const char *log_name, const tb_record_t *record);
void clients_check_delivery(const tb_subscriber_t *subscriber, const tb_inbox_message_t *message,
                            const char *channel);

/* ---- disk.c: the conversations' logs ---- */

void *disk_open(const char *name, tb_conversation_t *conversation);
void *disk_open_at_point(const char *name, tb_conversation_t *conversation);
bool disk_wants_point(void *log);
void disk_save_point(void *log, const tb_saved_point_t *point);
/* The record as it would be loaded from its line. The caller frees it. */
const tb_record_t *disk_read_back(const char *log_name, const tb_record_t *record);
void disk_append(void *log, const tb_records_t *records);
void disk_close(void *log);
bool disk_work(void);
void disk_crash(void);
void disk_erase(const char *conversation);
void disk_check_closed(void);

/* ---- inbox_file.c ---- */

void inbox_file_store(uint64_t number, tb_str_t changes);
void inbox_file_fetch(tb_str_t key);
bool inbox_file_work(void);
void inbox_file_crash(void);
bool inbox_file_names(const char *conversation); /* In an entry that is on disk. */

/* ---- spending.c ---- */

/* One call to the provider. All 0 if its client has no budget. */
typedef struct {
    uint32_t token_limit;
    tb_money_t billed;
    bool has_output;
} sim_call_t;

tb_limit_t spending_install(void); /* Returns the client's monthly_usd. */
tb_prices_t spending_prices(void);
void spending_lift_budget(void);
void spending_store(const tb_spending_change_t *change);
bool spending_work(void);
void spending_crash(void);
void spending_check_settled(void);
sim_call_t spending_assigned(const tb_assignment_t *assignment);
void spending_call(sim_call_t *call);
void spending_report(sim_call_t *call, tb_event_t *event); /* Fills in an answer's count. */

/* ---- agents.c ---- */

/* Each of the conversations that agents use unasked. */
#define SIM_CONVERSATIONS 3
const char *agents_draw_conversation(void);

bool agents_ask(void);
bool agents_hang_up(void);
bool agents_subscribe(void); /* Or leave. */
void agents_cut_off(void);
bool agents_are_waiting(void);
bool agents_are_waiting_in(const char *conversation);
/* Sends a new message, while no agent is waiting. `ending` is filled in; code 0 is success. */
void agents_probe(const char *conversation, tb_turn_error_t *ending);

/* ---- launcher.c: the processes of both kinds of Job ---- */

#define SIM_PROCESSES 24

typedef struct {
    tb_job_ref_t ref;
    enum { SIM_UNUSED, SIM_RUNNING, SIM_EXITED, SIM_REPORTED } state;
    bool has_failed;
    bool is_denied; /* It will finish its work and exit. */
    tb_ms_t hangs_until;
} process_t;

extern process_t sim_processes[SIM_PROCESSES];

void launcher_notify(void);
bool launcher_work(void);
bool launcher_disturb(void);
void launcher_cut_off(void);
bool launcher_wants(const tb_job_ref_t *ref);
bool process_can_act(size_t index, tb_job_type_t type);
void process_exit(size_t index, bool has_failed);

/* ---- llm_jobs.c: LLM Jobs ---- */

bool llm_jobs_ask(void);
bool llm_jobs_work(void);
bool llm_jobs_idle_out(void);
bool llm_jobs_pretend(void);
bool llm_jobs_change_directory(void);
void llm_jobs_cut_off(size_t process);

/* ---- provider.c ---- */

/* What a provider makes of a prompt, each time that it is sent: TB_ERROR_OTHER if it takes it. */
tb_error_kind_t provider_judge(const tb_assignment_t *assignment);
tb_event_t provider_delta(void);
tb_event_t provider_ending(tb_error_kind_t judgement, size_t messages);
tb_str_t provider_content(char kind); /* A new text, which it may be one to refuse. */

/* ---- channel_jobs.c: Channel Jobs, and the people who write ---- */

bool channel_jobs_write(void);
bool channel_jobs_work(void);
bool channel_jobs_repeat(void);
bool channel_jobs_is_handing_over(size_t process);
void channel_jobs_cut_off(size_t process);
