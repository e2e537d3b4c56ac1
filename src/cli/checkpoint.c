#include "cli/checkpoint.h"

#include "cli/admin.h"
#include "cli/history_place.h"
#include "cli/screen.h"
#include "store/reader.h"

#include <getopt.h>

static bool print_newest(const tb_reader_t *reader, tb_err_t *err) {
    tb_history_ask_for_checkpoint(reader);
    tb_buf_t line = {0};
    bool ok = tb_reader_last_checkpoint(reader, &line, err);
    if (ok && line.len == 0)
        ok = tb_fail(err, "%s has no checkpoint; start tightbeam on it once",
                     tb_reader_place(reader));
    if (ok)
        tb_screen_line("%.*s", TB_FMT(tb_buf_str(&line)));
    tb_buf_free(&line);
    return ok;
}

int tb_checkpoint_main(int argc, char **argv) {
    static const char usage[] =
        "usage: tightbeam checkpoint [--json] [-c FILE | DIR]\n"
        "Prints the newest checkpoint. Keep it elsewhere, to verify the history against "
        "it.\n" TB_ADMIN_CONF_HELP TB_HISTORY_DIR_HELP
        "  --json               changes nothing, since a checkpoint is one line of JSON\n";
    static const struct option options[] = {
        {"json", no_argument, NULL, 'j'}, {"help", no_argument, NULL, 'h'}, {0}};
    tb_history_place_t place = {0};
    int option;
    while ((option = getopt_long(argc, argv, "c:h", options, NULL)) == 'c' || option == 'j')
        if (option == 'c')
            place.conf_path = optarg;
    if (option != -1 || !tb_history_take_operands(&place, argv + optind))
        return tb_screen_usage(usage, option == 'h');
    tb_err_t err;
    tb_reader_t *reader = tb_history_open(&place, &err);
    const bool ok = reader && print_newest(reader, &err);
    tb_reader_close(reader);
    return ok ? 0 : tb_screen_fail(&err);
}
