#include "query/index_db.h"

#include "core/crypto.h"
#include "query/query.h"

#include <stdlib.h>

const tb_index_t *tb_index(void) {
    return tb_query_has_database() ? &tb_index_in_postgres : &tb_index_of_files;
}

int64_t tb_index_hash(tb_str_t bytes) {
    tb_hash_t hash = tb_sha256(bytes);
    hash.hex[15] = '\0';
    return strtoll(hash.hex, NULL, 16);
}
