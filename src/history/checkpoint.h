/* A line of checkpoints.ndjson. tightbeam-log(5) describes the format.
 *
 * A checkpoint has a head, a signature, and an entry for each log that has changed. The chain and
 * the signature cover only the head, and the head has a hash of the entries' hashes. So an entry
 * can be hidden behind its hash, and the checkpoint still verifies. That is how an export of one
 * client or conversation proves its logs without naming the others.
 *
 * A program that follows the file takes only lines that have their newline, and passes over those
 * that do not decode. */
#pragma once

#include "core/clock.h"
#include "core/signing.h"
#include "history/layout.h"
#include "history/log_tip.h"

/* A partial export has this file in place of TB_CHECKPOINTS_FILE, with the lines of
 * tb_checkpoint_extract. */
#define TB_CHECKPOINTS_EXTRACT_FILE "checkpoints.extract.ndjson"

#define TB_CHECKPOINT_ENTRIES_MAX 1024
#define TB_CHECKPOINT_ENTRY_MAX TB_KIB /* More than the text of an entry can have. */
#define TB_CHECKPOINT_LINE_MAX (TB_CHECKPOINT_ENTRIES_MAX * TB_CHECKPOINT_ENTRY_MAX)

typedef enum {
    /* With these three, the log still has all lines of its entry before. */
    TB_ENTRY_GREW,
    TB_ENTRY_ADOPTED, /* It has lines from before the first checkpoint, or from before a crash. */
    TB_ENTRY_FOUND,   /* It has lines that another program has written. */
    /* With these, the log starts afresh, and its earlier entries no longer apply. */
    TB_ENTRY_ERASED, /* The tip is empty. */
    TB_ENTRY_IMPORTED,
    TB_ENTRY_REPAIRED,
    TB_ENTRY_RESET, /* It contradicted its entry before, and the operator has reset it. */
} tb_entry_event_t;

static inline bool tb_entry_starts_afresh(tb_entry_event_t event) {
    return event >= TB_ENTRY_ERASED;
}

typedef struct {
    char log[TB_LOG_NAME_SIZE];
    tb_entry_event_t event;
    tb_log_tip_t tip;
    bool is_torn;  /* What a crash has torn follows the tip. */
    tb_str_t text; /* Only when decoded: the entry's place in the line. */
} tb_checkpoint_entry_t;

/* What a checkpoint says about lines that no entry names. */
typedef enum {
    TB_CHECKPOINT_CATCHING_UP, /* There may be old ones, which are being looked for. */
    TB_CHECKPOINT_RUNNING,     /* There may be new ones. */
    TB_CHECKPOINT_STOPPED,     /* There are none, until another checkpoint follows. */
} tb_checkpoint_state_t;

/* It points into the line and the pool that it was decoded with. */
typedef struct {
    tb_chain_t chain; /* Its own seq, and the hash of its head. */
    tb_hash_t prev;
    tb_checkpoint_state_t state;
    tb_str_t ts, head;
    tb_str_t key_id, signature; /* Empty if it is not signed. */
    tb_checkpoint_entry_t *entries;
    size_t count;
    size_t hidden; /* How many further entries have been replaced by their hashes. */
} tb_checkpoint_t;

/* Appends the checkpoint that follows `chain`, with its newline, and advances `chain`. `key` may be
 * NULL. There are at most TB_CHECKPOINT_ENTRIES_MAX entries. */
void tb_checkpoint_encode(tb_buf_t *out, tb_chain_t *chain, tb_ms_t utc,
                          tb_checkpoint_state_t state, const tb_checkpoint_entry_t *entries,
                          size_t count, const tb_signing_key_t *key);
/* `line` has no line end. Checks the entries against the head, but neither the chain nor the
 * signature. On failure `err` has words that follow "FILE:LINE: ". */
bool tb_checkpoint_decode(tb_pool_t *pool, tb_str_t line, tb_checkpoint_t *checkpoint,
                          tb_err_t *err);
/* Decodes the `text` of one entry. */
bool tb_checkpoint_entry_decode(tb_str_t text, tb_checkpoint_entry_t *entry);

/* For a partial export. Appends `line` and a newline, with the entries of all logs hidden that
 * `is_wanted` refuses. Appends nothing if no entry is wanted, or if the line does not decode. */
void tb_checkpoint_extract(tb_buf_t *out, tb_str_t line,
                           bool (*is_wanted)(void *ctx, const char *log), void *ctx);

/* Whether `tail`, which is all that follows a file's last sound checkpoint, is what a crash during
 * the next write could have left. */
bool tb_checkpoint_is_torn(tb_str_t tail);
