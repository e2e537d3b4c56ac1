#include "k8s/conditions.h"

#include <string.h>

typedef enum { NOTHING, SECRET, IMAGE } mention_t;

static const struct {
    const char *status, *reason, *message;
    mention_t mention;
} wordings[TB_HEALTH_COUNT] = {
    [TB_HEALTH_UNKNOWN] = {"Unknown", "NotUsedYet",
                           "no turn has tried its image, Secret and key yet; send one to find out",
                           NOTHING},
    [TB_HEALTH_JOB_REFUSED] = {"False", "JobRefused",
                               "the API server refused its Job; see the controller's log. To allow "
                               "an image, add it to the chart's value allowedImages",
                               IMAGE},
    [TB_HEALTH_JOB_NOT_STARTED] = {"False", "JobNotStarted",
                                   "its Job did not call the controller in time; check that the "
                                   "image can be pulled, and see \"kubectl get events\"",
                                   IMAGE},
    [TB_HEALTH_JOB_FAILED] = {"False", "JobFailed",
                              "its Job failed; see the controller's log and \"kubectl get events\"",
                              IMAGE},
    [TB_HEALTH_BAD_CREDENTIAL] = {"False", "SecretUnusable",
                                  "its Secret does not exist, or a key of it is missing or wrong; "
                                  "the controller's log says which",
                                  SECRET},
    [TB_HEALTH_ANSWERED] = {"True", "Answered", "the provider answered its latest turn", NOTHING},
    [TB_HEALTH_KEY_REFUSED] = {"False", "KeyRefused",
                               "the provider refused the key in its latest turn; check api-key, "
                               "and what that key may use",
                               SECRET},
    [TB_HEALTH_PROVIDER_REFUSED] = {"False", "ProviderRefused",
                                    "its latest turn failed because of a setting or the account; "
                                    "check api-key, model, base-url, ca.crt and the credit",
                                    SECRET},
    [TB_HEALTH_PROVIDER_DOWN] = {"False", "ProviderUnavailable",
                                 "the provider was down or out of reach in its latest turn; if "
                                 "this lasts, check base-url and the network",
                                 SECRET},
    [TB_HEALTH_CONNECTING] = {"Unknown", "Connecting",
                              "its Job is starting, or connecting to the platform", NOTHING},
    [TB_HEALTH_ONLINE] = {"True", "Online", "its Job is connected to the platform", NOTHING},
    [TB_HEALTH_PLATFORM_REFUSED] = {"False", "PlatformRefused",
                                    "the platform refused the bot; see the controller's log, and "
                                    "check the bot's tokens and permissions",
                                    SECRET},
};

static struct {
    tb_buf_t reports;
    bool has_reports;
} state;

bool tb_conditions_take_reports(tb_str_t reports) {
    const tb_health_report_t *each = (const tb_health_report_t *)reports.ptr;
    for (size_t i = 0; i < reports.len / sizeof *each; i++)
        if (each[i].health >= TB_HEALTH_COUNT)
            return false;
    state.reports.len = 0;
    tb_buf_add(&state.reports, reports);
    state.has_reports = true;
    return reports.len % sizeof *each == 0;
}

static tb_health_report_t find_report(tb_job_type_t type, const char *name, const char *revision) {
    const tb_health_report_t *each = (const tb_health_report_t *)state.reports.data;
    for (size_t i = 0; i < state.reports.len / sizeof *each; i++)
        if (each[i].type == type && strncmp(each[i].revision, revision, TB_REVISION_SIZE) == 0 &&
            strncmp(each[i].name, name, TB_NAME_SIZE) == 0)
            return each[i];
    return (tb_health_report_t){.health = TB_HEALTH_UNKNOWN};
}

static bool shows_a_jobs_health(const tb_shown_status_t *shown) {
    for (size_t i = 0; i < TB_COUNT(wordings); i++)
        if (strcmp(shown->reason, wordings[i].reason) == 0)
            return shown->observed_generation == shown->generation;
    return false;
}

bool tb_condition_of_job(tb_job_type_t type, const char *name, const tb_launch_t *launch,
                         const tb_shown_status_t *shown, tb_condition_t *condition) {
    const tb_health_report_t report = find_report(type, name, launch->revision);
    tb_job_health_t health = (tb_job_health_t)report.health;
    memcpy(&condition->report_number, report.report_number, sizeof condition->report_number);
    /* What a model's latest turn has shown is still true after a restart. A channel's
     * health may have been reported by another replica. */
    if (health == TB_HEALTH_UNKNOWN &&
        (type == TB_JOB_LLM || !state.has_reports || tb_status_is_shared()) &&
        shows_a_jobs_health(shown))
        return false;
    if (health == TB_HEALTH_UNKNOWN && type == TB_JOB_CHANNEL)
        health = TB_HEALTH_CONNECTING;
    condition->status = wordings[health].status;
    condition->reason = wordings[health].reason;
    const char *message = wordings[health].message;
    if (wordings[health].mention == SECRET)
        tb_err_set(&condition->message, "%s (Secret \"%s\")", message, launch->secret_name);
    else if (wordings[health].mention == IMAGE)
        tb_err_set(&condition->message, "%s (image %s)", message, launch->image);
    else
        tb_err_set(&condition->message, "%s", message);
    return true;
}
