#include "store/postgres/rows.h"

#include "core/log.h"
#include "store/postgres/params.h"

enum { SMALLINT_TYPE = 21, INTEGER_TYPE = 23 };

tb_str_t tb_pg_str(const PGresult *result, int row, int column) {
    const char *value = PQgetvalue(result, row, column);
    return (tb_str_t){value ? value : "", (size_t)PQgetlength(result, row, column)};
}

int64_t tb_pg_int(const PGresult *result, int row, int column) {
    const Oid type = PQftype(result, column);
    if (type != TB_PG_INT && type != INTEGER_TYPE && type != SMALLINT_TYPE)
        tb_die("column %d of a result has type %u, which is no integer", column, type);
    const tb_str_t bytes = tb_pg_str(result, row, column);
    const bool is_negative = bytes.len > 0 && (bytes.ptr[0] & 0x80);
    uint64_t value = is_negative ? UINT64_MAX : 0;
    for (size_t i = 0; i < bytes.len; i++)
        value = value << 8 | (unsigned char)bytes.ptr[i];
    return (int64_t)value;
}

bool tb_pg_bool(const PGresult *result, int row, int column) {
    return tb_pg_str(result, row, column).ptr[0] != 0;
}
