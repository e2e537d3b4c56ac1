#include "store/answer_table.h"

#include <stdlib.h>
#include <unistd.h>

#define FIRST_SIZE 256

/* Open addressing: a key is in the first slot from `hash` on that was free when it was added. */
typedef struct tb_answer_slot {
    uint32_t hash;
    uint32_t offset : 31; /* 0 in a free slot. */
    uint32_t is_ambiguous : 1;
} slot_t;

/* Agents choose what is hashed into a key. The seed keeps them from aiming keys at one slot. */
static uint32_t hash_of(const tb_answer_table_t *table, const tb_answer_key_t *key) {
    return (uint32_t)(strtoull(key->hex + 16, NULL, 16) * table->seed >> 32);
}

static bool read_line(int fd, const slot_t *slot, tb_answer_line_t *line) {
    char bytes[TB_ANSWER_LINE_SIZE];
    const ssize_t got = pread(fd, bytes, sizeof bytes, slot->offset);
    tb_str_t text;
    return got > 0 && tb_str_next_line(&(tb_str_t){bytes, (size_t)got}, &text) &&
           tb_answer_line_read(text, line);
}

static bool has_key(const tb_answer_line_t *line, const tb_answer_key_t *key) {
    for (size_t i = 0; i < line->count; i++)
        if (strcmp(line->keys[i].hex, key->hex) == 0)
            return true;
    return false;
}

/* Returns the key's slot and fills `line`, or returns the free slot where the key belongs. NULL if
 * a line cannot be read. */
static slot_t *find_slot(const tb_answer_table_t *table, int fd, const tb_answer_key_t *key,
                         tb_answer_line_t *line) {
    const uint32_t hash = hash_of(table, key);
    for (size_t at = hash;; at++) {
        slot_t *slot = &table->slots[at & (table->size - 1)];
        if (!slot->offset)
            return slot;
        if (slot->hash != hash)
            continue;
        if (!read_line(fd, slot, line))
            return NULL;
        if (has_key(line, key))
            return slot;
    }
}

static void grow(tb_answer_table_t *table) {
    const size_t size = table->size ? 2 * table->size : FIRST_SIZE;
    slot_t *slots = tb_alloc(size * sizeof *slots);
    for (size_t i = 0; i < table->size; i++) {
        if (!table->slots[i].offset)
            continue;
        size_t at = table->slots[i].hash;
        while (slots[at & (size - 1)].offset)
            at++;
        slots[at & (size - 1)] = table->slots[i];
    }
    if (table->size == 0)
        table->seed = tb_random_number() | 1;
    free(table->slots);
    table->slots = slots;
    table->size = size;
}

bool tb_answer_table_add(tb_answer_table_t *table, int fd, const tb_answer_line_t *line,
                         off_t offset) {
    for (size_t i = 0; i < line->count; i++) {
        if (table->count >= table->size / 4 * 3)
            grow(table);
        tb_answer_line_t earlier;
        slot_t *slot = find_slot(table, fd, &line->keys[i], &earlier);
        if (!slot)
            return false;
        if (!slot->offset) {
            *slot = (slot_t){.hash = hash_of(table, &line->keys[i]), .offset = (uint32_t)offset};
            table->count++;
        } else if (strcmp(earlier.conversation, line->conversation) != 0) {
            slot->is_ambiguous = true;
        }
    }
    return true;
}

bool tb_answer_table_find(const tb_answer_table_t *table, int fd, const tb_answer_key_t *key,
                          char conversation[TB_CONVERSATION_SIZE]) {
    conversation[0] = '\0';
    if (table->count == 0)
        return true;
    tb_answer_line_t line;
    const slot_t *slot = find_slot(table, fd, key, &line);
    if (slot && slot->offset && !slot->is_ambiguous)
        memcpy(conversation, line.conversation, TB_CONVERSATION_SIZE);
    return slot != NULL;
}

void tb_answer_table_free(tb_answer_table_t *table) {
    free(table->slots);
    *table = (tb_answer_table_t){0};
}
