#include "history/files.h"

#include "core/file.h"
#include "history/checkpoint.h"

static bool take_start(tb_str_t *path, const char *start) {
    if (!tb_str_starts(*path, start))
        return false;
    *path = tb_str_skip(*path, strlen(start));
    return true;
}

static bool find_log(tb_str_t path, char log[TB_LOG_NAME_SIZE]) {
    tb_str_t client = {0};
    if (take_start(&path, TB_CLIENTS_DIR "/") &&
        (!tb_str_take_until(&path, '/', &client) || !tb_client_name_valid(client) ||
         tb_str_is(client, TB_DEFAULT_CLIENT)))
        return false;
    const bool is_in_conversations = take_start(&path, TB_CONVERSATIONS_DIR "/");
    return tb_log_name_of_file(log, client, is_in_conversations, path);
}

static bool is_of_an_import(tb_str_t path) {
    return take_start(&path, TB_IMPORTS_DIR "/") && tb_str_take_end(&path, TB_IMPORT_SUFFIX) &&
           path.len == TB_IMPORT_ID_LEN && tb_str_is_word(path, "");
}

tb_file_kind_t tb_file_kind(tb_str_t path, char log[TB_LOG_NAME_SIZE]) {
    static const struct {
        const char *path;
        tb_file_kind_t kind;
    } fixed[] = {
        {TB_CHECKPOINTS_FILE, TB_FILE_CHECKPOINTS},
        {TB_CHECKPOINTS_EXTRACT_FILE, TB_FILE_CHECKPOINTS},
        {TB_CHECKPOINTS_FILE TB_TORN_SUFFIX, TB_FILE_CHECKPOINT_REMAINS},
        {TB_SPENDING_FILE, TB_FILE_SPENDING},
        {TB_SPENDING_ORIGIN_FILE, TB_FILE_SPENDING},
        {TB_BUDGETS_FILE, TB_FILE_BUDGETS},
        {TB_PAUSES_FILE, TB_FILE_PAUSES},
        {TB_INBOX_FILE, TB_FILE_INBOX},
        {TB_INBOX_FILE TB_TORN_SUFFIX, TB_FILE_INBOX_REMAINS},
        {TB_INBOX_FILE TB_DAMAGED_SUFFIX, TB_FILE_INBOX_REMAINS},
        {TB_ANSWERS_FILE, TB_FILE_DERIVED},
        {TB_ANSWERS_FILE ".partial", TB_FILE_DERIVED},
        {TB_CHECKPOINTS_LOOKUP_FILE, TB_FILE_DERIVED},
        {"erasing.json", TB_FILE_DERIVED},
        {"retention.json", TB_FILE_DERIVED},
        {".lock", TB_FILE_DERIVED},
        {TB_PROBE_FILE, TB_FILE_DERIVED},
    };
    log[0] = '\0';
    for (size_t i = 0; i < TB_COUNT(fixed); i++)
        if (tb_str_is(path, fixed[i].path))
            return fixed[i].kind;
    if (tb_str_starts(path, TB_INDEX_DIR "/") || tb_str_take_end(&path, TB_IMPORTING_SUFFIX) ||
        tb_str_take_end(&path, TB_NEW_SUFFIX) || tb_str_take_end(&path, ".ndjson" TB_POINT_SUFFIX))
        return TB_FILE_DERIVED;
    if (is_of_an_import(path))
        return TB_FILE_IMPORTED_CHECKPOINTS;
    const bool is_remains =
        tb_str_take_end(&path, TB_TORN_SUFFIX) || tb_str_take_end(&path, TB_DAMAGED_SUFFIX);
    return !find_log(path, log) ? TB_FILE_FOREIGN : is_remains ? TB_FILE_LOG_REMAINS : TB_FILE_LOG;
}

void tb_file_of_log(char path[TB_FILE_PATH_SIZE], const char *log) {
    char with_slash[PATH_MAX];
    tb_log_path(with_slash, "", log);
    tb_str_copy(path, TB_FILE_PATH_SIZE, tb_str(with_slash + 1));
}

tb_str_t tb_conversation_of_log(const char *log) {
    tb_str_t id = tb_str(log);
    tb_str_take_end(&id, TB_ROUTER_SUFFIX);
    return id;
}
