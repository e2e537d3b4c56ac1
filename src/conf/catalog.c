#include "conf/catalog.h"

#include <string.h>

const char *const tb_job_type_names[] = {[TB_JOB_LLM] = "llm", [TB_JOB_CHANNEL] = "channel", NULL};
const char *const tb_job_resource_kinds[] = {"TightbeamModel", "TightbeamChannel", NULL};
const char *const tb_job_subjects[] = {[TB_JOB_LLM] = "model", [TB_JOB_CHANNEL] = "channel", NULL};
const char *const tb_platform_names[] = {[TB_DISCORD] = "discord", [TB_SLACK] = "slack", NULL};

const tb_platform_abilities_t tb_platform_abilities[] = {
    [TB_DISCORD] = {.job_fetches_missed_messages = true},
    [TB_SLACK] = {.job_fetches_missed_messages = false},
};
const char tb_platform_keys_hint[] =
    "Discord needs the key bot-token, and Slack needs bot-token and app-token";

const char *tb_job_name_variable(tb_job_type_t type) {
    return type == TB_JOB_LLM ? "TIGHTBEAM_MODEL_NAME" : "TIGHTBEAM_CHANNEL_NAME";
}

bool tb_is_name(const char *name) {
    return *name && tb_str_is_word(tb_str(name), "._-");
}

bool tb_launch_is_usable(const tb_launch_t *launch) {
    return launch->error[0] == '\0';
}

bool tb_model_eq(const tb_model_t *a, const tb_model_t *b) {
    return tb_str_eq(TB_BYTES_OF(*a), TB_BYTES_OF(*b));
}

bool tb_allow_list_add(tb_allow_list_t *people, tb_str_t id, tb_err_t *err) {
    if (people->count == TB_ALLOW_FROM_MAX)
        return tb_fail(err, "has more than %d people; remove some", TB_ALLOW_FROM_MAX);
    if (id.len == 0 || id.len >= TB_PERSON_ID_SIZE || !tb_str_is_word(id, "_-"))
        return tb_fail(err, "must hold the platform's user ids, not names; write each in quotes");
    tb_str_copy(people->ids[people->count++], TB_PERSON_ID_SIZE, id);
    return true;
}

int tb_compare_names(const void *a, const void *b) {
    return strcmp(a, b);
}
