/* checkpoints.lookup: a hash table on disk, from a log's name to the place of its newest entry in
 * checkpoints.ndjson. With it, neither the start nor a load reads that whole file, and no memory is
 * spent on idle logs. It is derived, so it may be deleted. Its header and each of its slots have a
 * checksum, and a call fails if it meets a bad one. The caller then makes the file anew. */
#pragma once

#include "history/chain.h"

#include <sys/types.h>

typedef struct {
    /* The slots are synced for the entries before this offset. `anchor` is the hash of the bytes
     * just before the offset, which shows whether checkpoints.ndjson is still the same file. */
    int64_t covered;
    tb_hash_t anchor;
    /* The newest checkpoint that was synced. It shows a cut or a deletion of checkpoints.ndjson. */
    tb_chain_t newest;
} tb_lookup_header_t;

typedef struct {
    int64_t offset;
    uint32_t len; /* 0 if the log has no entry. */
} tb_entry_place_t;

typedef struct {
    int fd;
    const char *path;
    uint64_t home_slots;
    tb_lookup_header_t header;
} tb_checkpoint_lookup_t;

bool tb_checkpoint_lookup_create(const char *path, const tb_lookup_header_t *header);
/* Borrows `path`. `flags` is O_RDONLY or O_RDWR. Close `lookup` also after a failure. */
bool tb_checkpoint_lookup_open(tb_checkpoint_lookup_t *lookup, const char *path, int flags);
void tb_checkpoint_lookup_close(tb_checkpoint_lookup_t *lookup);

bool tb_checkpoint_lookup_get(const tb_checkpoint_lookup_t *lookup, const char *log,
                              tb_entry_place_t *place);
bool tb_checkpoint_lookup_put(tb_checkpoint_lookup_t *lookup, const char *log,
                              tb_entry_place_t place);
bool tb_checkpoint_lookup_write_header(const tb_checkpoint_lookup_t *lookup);
