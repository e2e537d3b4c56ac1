#include "scheduler/rules.h"

#include "conf/launcher_traits.h"
#include "process/protocol.h"

#define FIRST_DELAY TB_SECOND
/* A chat platform may revoke a token that logs in more often than about every 86 s, all day. */
#define LONGEST_CHANNEL_DELAY (300 * TB_SECOND)

static tb_job_rules_t llm_rules(const tb_conf_t *conf) {
    tb_job_rules_t rules = {.start_limit = conf->turns.start_timeout};
    /* Agents that retry must not start one costly Job after another. The delay stays short enough
     * for a Job to start before the turn that waits for it times out. */
    if (tb_launcher_traits(conf)->starts_are_costly) {
        rules.longest_delay = conf->turns.start_timeout / 3;
        rules.first_delay = FIRST_DELAY < rules.longest_delay ? FIRST_DELAY : rules.longest_delay;
    }
    return rules;
}

static tb_job_rules_t channel_rules(const tb_conf_t *conf) {
    const bool waits = tb_launcher_traits(conf)->waits_for_predecessor;
    return (tb_job_rules_t){
        .is_permanent = true,
        .start_limit = conf->turns.start_timeout + (waits ? TB_PREDECESSOR_LIMIT : 0),
        .first_delay = FIRST_DELAY,
        .longest_delay = LONGEST_CHANNEL_DELAY,
    };
}

tb_job_rules_t tb_job_rules(const tb_conf_t *conf, tb_job_type_t type) {
    return type == TB_JOB_LLM ? llm_rules(conf) : channel_rules(conf);
}
