#include "store/checkpoint_lookup.h"

#include "core/file.h"

#include <fcntl.h>
#include <stddef.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

/* A name's slot is the first free one in the window that starts at its home slot. A full window
 * doubles the table. */
#define WINDOW 32
#define FIRST_HOME_SLOTS 64
#define HOME_SLOTS_MAX (UINT64_C(1) << 25)
#define HEADER_SIZE 256

typedef struct {
    uint64_t key[2]; /* From the hash of the log's name. */
    int64_t offset;
    uint32_t len, checksum;
} slot_t;

typedef struct {
    uint64_t home_slots;
    tb_lookup_header_t header;
    uint32_t checksum;
} stored_header_t;

_Static_assert(sizeof(stored_header_t) <= HEADER_SIZE, "the header must end before the slots");

/* FNV-1a. Zeros do not give 0, so a zeroed slot is not taken for a free one. */
static uint32_t checksum(const void *bytes, size_t len) {
    uint32_t sum = 2166136261U;
    for (size_t i = 0; i < len; i++)
        sum = (sum ^ ((const unsigned char *)bytes)[i]) * 16777619U;
    return sum;
}

static uint32_t slot_checksum(const slot_t *slot) {
    return checksum(slot, offsetof(slot_t, checksum));
}

static size_t file_size(uint64_t home_slots) {
    return HEADER_SIZE + (size_t)(home_slots + WINDOW) * sizeof(slot_t);
}

static off_t slot_offset(uint64_t index) {
    return (off_t)(HEADER_SIZE + index * sizeof(slot_t));
}

static void store_header(stored_header_t *stored, uint64_t home_slots,
                         const tb_lookup_header_t *header) {
    memset(stored, 0, sizeof *stored);
    stored->home_slots = home_slots;
    stored->header.covered = header->covered;
    stored->header.anchor = header->anchor;
    stored->header.newest.seq = header->newest.seq;
    stored->header.newest.hash = header->newest.hash;
    stored->checksum = checksum(stored, offsetof(stored_header_t, checksum));
}

/* Returns the bytes of a file with free slots. The caller frees them. */
static void *new_table(uint64_t home_slots, const tb_lookup_header_t *header) {
    slot_t *table = tb_alloc(file_size(home_slots));
    store_header((void *)table, home_slots, header);
    const slot_t free_slot = {.checksum = slot_checksum(&(slot_t){0})};
    for (size_t i = HEADER_SIZE / sizeof *table; i < file_size(home_slots) / sizeof *table; i++)
        table[i] = free_slot;
    return table;
}

bool tb_checkpoint_lookup_create(const char *path, const tb_lookup_header_t *header) {
    void *table = new_table(FIRST_HOME_SLOTS, header);
    const bool ok = tb_file_write(path, O_CREAT | O_TRUNC | O_NOFOLLOW | O_NONBLOCK,
                                  (tb_str_t){table, file_size(FIRST_HOME_SLOTS)}, false);
    free(table);
    return ok;
}

bool tb_checkpoint_lookup_open(tb_checkpoint_lookup_t *lookup, const char *path, int flags) {
    *lookup = (tb_checkpoint_lookup_t){
        .fd = open(path, flags | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK), .path = path};
    stored_header_t stored;
    if (lookup->fd < 0 || pread(lookup->fd, &stored, sizeof stored, 0) != sizeof stored ||
        stored.checksum != checksum(&stored, offsetof(stored_header_t, checksum)) ||
        stored.home_slots == 0 || stored.home_slots > HOME_SLOTS_MAX)
        return false;
    lookup->home_slots = stored.home_slots;
    lookup->header = stored.header;
    lookup->header.anchor.hex[sizeof(tb_hash_t) - 1] = '\0';
    lookup->header.newest.hash.hex[sizeof(tb_hash_t) - 1] = '\0';
    return true;
}

void tb_checkpoint_lookup_close(tb_checkpoint_lookup_t *lookup) {
    tb_close(lookup->fd);
    lookup->fd = -1;
}

bool tb_checkpoint_lookup_write_header(const tb_checkpoint_lookup_t *lookup) {
    stored_header_t stored;
    store_header(&stored, lookup->home_slots, &lookup->header);
    return pwrite(lookup->fd, &stored, sizeof stored, 0) == sizeof stored;
}

static slot_t slot_for(const char *log) {
    tb_hash_t hash = tb_sha256(tb_str(log));
    slot_t slot = {.key[1] = strtoull(hash.hex + 48, NULL, 16)};
    hash.hex[16] = '\0';
    slot.key[0] = strtoull(hash.hex, NULL, 16);
    return slot;
}

static bool read_window(const tb_checkpoint_lookup_t *lookup, uint64_t first, slot_t *window) {
    const size_t size = WINDOW * sizeof *window;
    return pread(lookup->fd, window, size, slot_offset(first)) == (ssize_t)size;
}

/* Sets `index` to the slot that has the key or is free, or to WINDOW if there is none. */
static bool probe(const slot_t *window, const slot_t *wanted, size_t *index) {
    for (*index = 0; *index < WINDOW; ++*index) {
        const slot_t *slot = &window[*index];
        if (slot->checksum != slot_checksum(slot))
            return false;
        if (slot->len == 0 || memcmp(slot->key, wanted->key, sizeof slot->key) == 0)
            break;
    }
    return true;
}

bool tb_checkpoint_lookup_get(const tb_checkpoint_lookup_t *lookup, const char *log,
                              tb_entry_place_t *place) {
    const slot_t wanted = slot_for(log);
    slot_t window[WINDOW];
    size_t index;
    if (!read_window(lookup, wanted.key[0] % lookup->home_slots, window) ||
        !probe(window, &wanted, &index))
        return false;
    *place = index < WINDOW ? (tb_entry_place_t){window[index].offset, window[index].len}
                            : (tb_entry_place_t){0};
    return true;
}

static bool copy_slot(const slot_t *slot, slot_t *slots, uint64_t home_slots) {
    if (slot->len == 0)
        return slot->checksum == slot_checksum(slot);
    slot_t *window = &slots[slot->key[0] % home_slots];
    size_t index;
    if (!probe(window, slot, &index) || index == WINDOW)
        return false;
    window[index] = *slot;
    return true;
}

static bool grow(tb_checkpoint_lookup_t *lookup) {
    const uint64_t home_slots = 2 * lookup->home_slots;
    if (home_slots > HOME_SLOTS_MAX)
        return false;
    slot_t *table = new_table(home_slots, &lookup->header), window[WINDOW];
    bool ok = true;
    for (uint64_t first = 0; ok && first <= lookup->home_slots; first += WINDOW) {
        ok = read_window(lookup, first, window);
        for (size_t i = 0; ok && i < WINDOW; i++)
            ok = copy_slot(&window[i], table + HEADER_SIZE / sizeof *table, home_slots);
    }
    ok = ok && tb_file_replace(lookup->path, (tb_str_t){(char *)table, file_size(home_slots)});
    free(table);
    tb_checkpoint_lookup_close(lookup);
    return ok && tb_checkpoint_lookup_open(lookup, lookup->path, O_RDWR);
}

bool tb_checkpoint_lookup_put(tb_checkpoint_lookup_t *lookup, const char *log,
                              tb_entry_place_t place) {
    slot_t slot = slot_for(log), window[WINDOW];
    slot.offset = place.offset;
    slot.len = place.len;
    slot.checksum = slot_checksum(&slot);
    do {
        const uint64_t home = slot.key[0] % lookup->home_slots;
        size_t index;
        if (!read_window(lookup, home, window) || !probe(window, &slot, &index))
            return false;
        if (index < WINDOW)
            return pwrite(lookup->fd, &slot, sizeof slot, slot_offset(home + index)) == sizeof slot;
    } while (grow(lookup));
    return false;
}
