#include "turn/trace_context.h"

#include <stdio.h>

#define KNOWN_FLAGS 0x03 /* "Sampled", and "the trace's id is random". */
#define STATE_MEMBERS_MAX 32
#define STATE_PART_MAX 256 /* A member's key, or its value. */

/* ---- traceparent ---- */

static int hex_digit(char c) {
    if (c >= '0' && c <= '9')
        return c - '0';
    return c >= 'a' && c <= 'f' ? c - 'a' + 10 : -1;
}

/* Takes a field of `size` bytes in hex, and the dash after it. The last field has no dash. */
static bool take_field(tb_str_t *text, uint8_t *out, size_t size) {
    tb_str_t field = *text;
    if (!tb_str_take_until(text, '-', &field))
        *text = TB_STR("");
    if (field.len != 2 * size)
        return false;
    for (size_t i = 0; i < size; i++) {
        const int high = hex_digit(field.ptr[2 * i]), low = hex_digit(field.ptr[2 * i + 1]);
        if (high < 0 || low < 0)
            return false;
        out[i] = (uint8_t)(high * 16 + low);
    }
    return true;
}

static bool is_zero(const uint8_t *id, size_t size) {
    static const uint8_t zeros[16];
    return memcmp(id, zeros, size) == 0;
}

/* A later version may have more fields than version 00. */
static bool read_parent(tb_trace_context_t *context, tb_str_t value) {
    const bool has_more_fields =
        value.len > strlen("00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01");
    uint8_t version;
    if (!take_field(&value, &version, 1) ||
        !take_field(&value, context->trace_id, sizeof context->trace_id) ||
        !take_field(&value, context->parent_id, sizeof context->parent_id) ||
        !take_field(&value, &context->flags, 1))
        return false;
    context->flags &= KNOWN_FLAGS;
    return version != 0xff && !(version == 0 && has_more_fields) &&
           !is_zero(context->trace_id, sizeof context->trace_id) &&
           !is_zero(context->parent_id, sizeof context->parent_id);
}

/* ---- tracestate ---- */

static bool is_key(tb_str_t key) {
    for (size_t i = 0; i < key.len; i++)
        if (key.ptr[i] >= 'A' && key.ptr[i] <= 'Z')
            return false;
    return key.len > 0 && key.len <= STATE_PART_MAX && tb_str_is_word((tb_str_t){key.ptr, 1}, "") &&
           tb_str_is_word(key, "_-*/@");
}

static bool is_member(tb_str_t member) {
    tb_str_t key, value = member;
    if (!tb_str_take_until(&value, '=', &key))
        return false;
    for (size_t i = 0; i < value.len; i++)
        if (value.ptr[i] < ' ' || value.ptr[i] > '~' || value.ptr[i] == '=')
            return false;
    return is_key(key) && value.len > 0 && value.len <= STATE_PART_MAX;
}

static void add_member(tb_trace_context_t *context, tb_str_t member) {
    if (member.len == 0 || context->is_state_invalid)
        return;
    if (!is_member(member) || ++context->state_members > STATE_MEMBERS_MAX) {
        context->is_state_invalid = true;
        context->state[0] = '\0';
        return;
    }
    const size_t len = strlen(context->state);
    context->is_state_full |= len + (len > 0) + member.len > TB_TRACE_STATE_MAX;
    if (!context->is_state_full)
        snprintf(context->state + len, sizeof context->state - len, "%s%.*s", len ? "," : "",
                 TB_FMT(member));
}

void tb_trace_context_read(tb_trace_context_t *context, tb_str_t name, tb_str_t value) {
    if (tb_str_is(name, "traceparent")) {
        /* Of two, neither counts. */
        context->has_parent = !context->has_seen_parent && read_parent(context, tb_str_trim(value));
        context->has_seen_parent = true;
    } else if (tb_str_is(name, "tracestate")) {
        for (tb_str_t member; tb_str_take_until(&value, ',', &member);)
            add_member(context, tb_str_trim(member));
        add_member(context, tb_str_trim(value));
    }
}
