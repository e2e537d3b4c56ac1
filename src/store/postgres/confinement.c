#include "store/postgres/confinement.h"

#include "core/loop.h"
#include "process/confinement.h"
#include "process/worker.h"

static struct { bool is_confined, has_unix_sockets; } state;

static tb_own_files_t files_of(const char *postgres_file, const tb_pg_string_t *string) {
    tb_own_files_t own = {.files = {postgres_file}, .needs_unix_sockets = string->uses_unix_socket};
    _Static_assert(TB_COUNT(own.files) > TB_PG_NAMED_FILES, "each file has a place");
    for (size_t i = 0; i < TB_PG_NAMED_FILES; i++)
        own.files[1 + i] = string->files[i];
    return own;
}

bool tb_pg_confine(const char *postgres_file, bool accepts_connections, tb_err_t *err) {
    tb_pg_string_t string;
    if (tb_pg_string_read(postgres_file, &string, err)) {
        tb_own_files_t own = files_of(postgres_file, &string);
        own.accepts_connections = accepts_connections;
        state.has_unix_sockets = own.needs_unix_sockets;
        state.is_confined = tb_confinement_enter(&own, err);
    }
    tb_pg_string_free(&string);
    return state.is_confined;
}

bool tb_pg_make_way_if_outdated(const char *postgres_file, const tb_pg_string_t *string) {
    if (!state.is_confined)
        return false;
    const tb_own_files_t own = files_of(postgres_file, string);
    if (own.needs_unix_sockets && !state.has_unix_sockets)
        tb_log(TB_INFO, "making way for a new process, because %s now names a unix socket",
               postgres_file);
    else if (!tb_confinement_is_outdated(&own))
        return false;
    tb_worker_ask_for_successor();
    tb_loop_stop();
    return true;
}
