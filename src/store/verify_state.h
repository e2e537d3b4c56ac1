/* What the files that implement verify.h share. */
#pragma once

#include "core/map.h"
#include "store/check.h"
#include "store/verify.h"

/* One entry of a log. There is one for each second in which a log changed, so it is kept small. */
typedef struct {
    uint64_t lines, seq;
    char hash_start[32];
} tb_claim_t;

/* An entry with an event that is reported. */
typedef struct {
    tb_entry_event_t event;
    uint64_t seq, lines_before, lines;
    tb_timestamp_t ts;
} tb_past_event_t;

/* A log that a checkpoint names, or that the history has. */
typedef struct {
    char name[TB_LOG_NAME_SIZE];
    tb_claim_t *claims; /* Since it last started afresh. */
    size_t claim_count, claim_capacity;
    tb_past_event_t *events;
    size_t event_count, event_capacity;
    /* Of its newest entry. */
    tb_log_tip_t tip;
    uint64_t seq;
    bool is_torn;
    uint64_t lines_seen; /* At a first look, if the checkpoints had fewer. */
    bool is_settled;     /* Tightbeam has since written a checkpoint of all its own among those. */
} tb_known_log_t;

struct tb_verifier {
    const tb_reader_t *reader;
    const tb_verify_options_t *options;
    tb_verify_result_t result;

    tb_map_t logs_by_name;
    tb_known_log_t **logs;
    size_t log_count, log_capacity;

    tb_log_view_t *checkpoints; /* NULL if there are none. */
    char place[PATH_MAX];       /* Of the checkpoints. */
    bool is_extract;
    tb_chain_t chain, remembered; /* The second is from the lookup file. */
    tb_checkpoint_state_t state;
    tb_timestamp_t first_ts, last_ts, signed_ts;
    uint64_t first_signed; /* 0 if none is. */
    uint64_t checkpoint_problems, adopted;
    bool follows_bad_line;
    tb_hash_t last_key;
    bool *has_met_kept;
};

/* Fills in the finding's text, counts it, and passes it on. */
TB_PRINTF(3)
void tb_verifier_report(tb_verifier_t *v, tb_finding_t finding, const char *format, ...);
tb_known_log_t *tb_verifier_need_log(tb_verifier_t *v, const char *name);

/* verify_checkpoints.c */
void tb_verifier_open_checkpoints(tb_verifier_t *v);
void tb_verifier_read_new_checkpoints(tb_verifier_t *v);
void tb_verifier_sum_up_checkpoints(tb_verifier_t *v);

/* verify_log.c. With `may_wait`, a log that has lines beyond its checkpoints is not reported yet,
 * and gets its `lines_seen`. */
void tb_verifier_check_log(tb_verifier_t *v, tb_known_log_t *log, bool may_wait);
/* Reports what `check` has found in the log's own chain. False if that is damaged. */
bool tb_verifier_report_chain(tb_verifier_t *v, const tb_log_check_t *check, tb_finding_t about);
void tb_verifier_report_sound(tb_verifier_t *v, const tb_log_check_t *check, tb_finding_t about);
