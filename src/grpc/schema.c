#include "grpc/schema.h"

#include "grpc/wire.h"

#include <outline.pb-c.h>

static const unsigned char descriptors[] = {
#include <descriptors.inc>
};

typedef struct {
    size_t count;
    const ProtobufCBinaryData *encoded;
    Pb__OutlineFile **outlines;
} files_t;

/* Reflection is rare and the files are small, so nothing is kept between requests. */
static files_t read_files(tb_pool_t *pool) {
    const tb_str_t bytes = {(const char *)descriptors, sizeof descriptors};
    const Pb__OutlineSet *set = tb_wire_unpack(pool, &pb__outline_set__descriptor, bytes);
    const files_t files = {set->n_files, set->files, TB_NEW(pool, Pb__OutlineFile *, set->n_files)};
    for (size_t i = 0; i < files.count; i++)
        files.outlines[i] =
            tb_wire_unpack(pool, &pb__outline_file__descriptor, tb_wire_str(set->files[i]));
    return files;
}

/* If `symbol` starts with `scope` and a dot, gives what follows; else nothing. */
static tb_str_t inside(ProtobufCBinaryData scope, tb_str_t symbol) {
    if (symbol.len <= scope.len || symbol.ptr[scope.len] != '.' ||
        !tb_str_eq((tb_str_t){symbol.ptr, scope.len}, tb_wire_str(scope)))
        return (tb_str_t){0};
    return tb_str_skip(symbol, scope.len + 1);
}

static bool names_have(Pb__OutlineName **names, size_t count, tb_str_t symbol) {
    for (size_t i = 0; i < count; i++)
        if (tb_str_eq(tb_wire_str(names[i]->name), symbol))
            return true;
    return false;
}

static bool groups_have(Pb__OutlineGroup **groups, size_t count, tb_str_t symbol) {
    for (size_t i = 0; i < count; i++)
        if (tb_str_eq(tb_wire_str(groups[i]->name), symbol) ||
            names_have(groups[i]->members, groups[i]->n_members, inside(groups[i]->name, symbol)))
            return true;
    return false;
}

/* protoc names an enum's value as pkg.VALUE, and grpcurl as pkg.Enum.VALUE. Both are found. */
static bool enums_have(Pb__OutlineGroup **enums, size_t count, tb_str_t symbol) {
    for (size_t i = 0; i < count; i++)
        if (names_have(enums[i]->members, enums[i]->n_members, symbol))
            return true;
    return groups_have(enums, count, symbol);
}

/* NOLINTNEXTLINE(misc-no-recursion): only as deep as our own messages nest. */
static bool messages_have(Pb__OutlineMessage **messages, size_t count, tb_str_t symbol) {
    for (size_t i = 0; i < count; i++) {
        const Pb__OutlineMessage *message = messages[i];
        const tb_str_t rest = inside(message->name, symbol);
        if (tb_str_eq(tb_wire_str(message->name), symbol) ||
            names_have(message->fields, message->n_fields, rest) ||
            names_have(message->oneofs, message->n_oneofs, rest) ||
            enums_have(message->enums, message->n_enums, rest) ||
            messages_have(message->messages, message->n_messages, rest))
            return true;
    }
    return false;
}

tb_str_t tb_schema_file_named(tb_pool_t *pool, tb_str_t name) {
    const files_t files = read_files(pool);
    for (size_t i = 0; i < files.count; i++)
        if (tb_str_eq(tb_wire_str(files.outlines[i]->name), name))
            return tb_wire_str(files.encoded[i]);
    return (tb_str_t){0};
}

tb_str_t tb_schema_file_with(tb_pool_t *pool, tb_str_t symbol) {
    const files_t files = read_files(pool);
    for (size_t i = 0; i < files.count; i++) {
        const Pb__OutlineFile *file = files.outlines[i];
        const tb_str_t rest = inside(file->package, symbol);
        if (groups_have(file->services, file->n_services, rest) ||
            messages_have(file->messages, file->n_messages, rest) ||
            enums_have(file->enums, file->n_enums, rest))
            return tb_wire_str(files.encoded[i]);
    }
    return (tb_str_t){0};
}

size_t tb_schema_services(tb_pool_t *pool, tb_str_t **names) {
    const files_t files = read_files(pool);
    size_t count = 0;
    for (size_t i = 0; i < files.count; i++)
        count += files.outlines[i]->n_services;
    tb_str_t *next = *names = TB_NEW(pool, tb_str_t, count);
    for (size_t i = 0; i < files.count; i++) {
        const Pb__OutlineFile *file = files.outlines[i];
        for (size_t j = 0; j < file->n_services; j++)
            *next++ = tb_pool_printf(pool, "%.*s.%.*s", TB_FMT(tb_wire_str(file->package)),
                                     TB_FMT(tb_wire_str(file->services[j]->name)));
    }
    return count;
}
