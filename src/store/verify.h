/* Verifies a history: each log's hash chain (check.h), the chain and the signatures of the
 * checkpoints (verify_checkpoints.c), and each log against every entry that it has had
 * (verify_log.c). It only reads, and turns may run meanwhile. */
#pragma once

#include "history/checkpoint.h"
#include "store/reader.h"

#define TB_PROBLEMS_SHOWN 20 /* Of one file. The rest are only counted. */

typedef enum {
    TB_FINDING_OK,   /* A log is sound. */
    TB_FINDING_NOTE, /* Something that is worth knowing, and is no sign of tampering. */
    TB_FINDING_PROBLEM,
} tb_finding_level_t;

typedef struct {
    tb_finding_level_t level;
    const char *kind;  /* One of the words that tightbeam-record(7) lists. */
    const char *log;   /* The log's name, or "" if the finding is not about one. */
    const char *place; /* The file. */
    uint64_t line;     /* 0 for the whole file. */
    const char *text;  /* Follows "PLACE:LINE: ". */
} tb_finding_t;

typedef struct {
    /* With any of these, each checkpoint must be signed by one of them, from the first signed one
     * on. */
    tb_signing_key_t *const *keys;
    size_t key_count;
    /* The newest checkpoint of an earlier, sound run with the same keys, or zeros. The history must
     * still have it, and the signatures up to it are not checked again. */
    tb_chain_t checked_before;
    /* Checkpoints that were kept elsewhere. The history must have each. */
    const tb_checkpoint_t *kept;
    size_t kept_count;
    const char *only_log; /* NULL for all logs. */
    /* If set, only the logs that it accepts are checked. */
    bool (*wants_log)(void *ctx, const char *log);
    bool allows_extract; /* It may be a partial export. */
    /* Has the running instance write its pending checkpoint, and returns true if it has. Lines that
     * no checkpoint has even then are not the instance's own. May be NULL. */
    bool (*write_checkpoint)(void *ctx);
    void (*found)(void *ctx, const tb_finding_t *finding);
    void *ctx;
} tb_verify_options_t;

typedef struct {
    uint64_t problems, logs, checkpoints;
    tb_chain_t newest; /* Of the checkpoints. */
} tb_verify_result_t;

tb_verify_result_t tb_verify(const tb_reader_t *reader, const tb_verify_options_t *options);

/* The same in steps, for a process that has other work. Both arguments must outlive the verifier.
 */
typedef struct tb_verifier tb_verifier_t;
tb_verifier_t *tb_verifier_new(const tb_reader_t *reader, const tb_verify_options_t *options);
/* Reads a few checkpoints. Returns false once it has read them all. */
bool tb_verifier_step(tb_verifier_t *v);
/* Checks the logs, after the last step. */
tb_verify_result_t tb_verifier_finish(tb_verifier_t *v);
void tb_verifier_free(tb_verifier_t *v);

/* Checks only the hash chain of a file that is in no history with checkpoints. */
tb_verify_result_t tb_verify_lone_file(const char *path, const tb_verify_options_t *options);
