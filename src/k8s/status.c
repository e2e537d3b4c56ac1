#include "k8s/status.h"

#include "core/loop.h"
#include "core/map.h"
#include "core/utf8.h"
#include "k8s/api.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#define WRITES_MAX 4 /* In progress at one time. */
#define FIRST_DELAY 200
#define LONGEST_DELAY (30 * TB_SECOND)
/* A write also fails if its resource has just been deleted, so only repeated failures are told. */
#define DELAY_WORTH_A_WARNING TB_SECOND
/* Deleted resources leave their statements behind, so all are forgotten at this number. */
#define STATEMENTS_MAX 32768

/* What this replica has said of a resource. */
typedef struct {
    tb_hash_t resource, condition;
} statement_t;

const tb_condition_t tb_condition_too_many = {
    "False", "TooMany",
    .message = {"the namespace has too many resources of this kind; delete some"}};

static struct {
    void (*changed)(void);
    size_t writes;
    bool has_skipped; /* A write has had to wait for those in progress. */
    /* Each version of a resource is written once in an attempt. A new attempt begins some time
     * after a write has failed. */
    uint64_t attempt;
    tb_ms_t delay;
    tb_timer_t *retry_timer;
    bool has_warned;
    bool is_shared;
    tb_map_t statements; /* The latest for each resource, if `is_shared`. */
    size_t statement_count;
} state;

static void copy_member(char *field, size_t size, const tb_json_t *object, const char *key) {
    tb_str_copy(field, size, tb_json_get_string(object, key));
}

void tb_status_read(const tb_json_t *object, tb_shown_status_t *shown) {
    const tb_json_t *metadata = tb_json_get(object, "metadata");
    copy_member(shown->version, sizeof shown->version, metadata, "resourceVersion");
    shown->generation = tb_json_get_count(metadata, "generation");
    TB_JSON_EACH_ITEM (condition, tb_json_get(tb_json_get(object, "status"), "conditions")) {
        if (!tb_str_is(tb_json_get_string(condition, "type"), "Ready"))
            continue;
        shown->observed_generation = tb_json_get_count(condition, "observedGeneration");
        copy_member(shown->status, sizeof shown->status, condition, "status");
        copy_member(shown->reason, sizeof shown->reason, condition, "reason");
        copy_member(shown->transition_time.text, sizeof shown->transition_time.text, condition,
                    "lastTransitionTime");
        shown->message_hash = tb_sha256(tb_json_get_string(condition, "message"));
    }
}

/* ---- Among replicas ---- */

static statement_t statement_of(const char *plural, const char *name,
                                const tb_condition_t *condition) {
    tb_buf_t resource = {0}, said = {0};
    tb_buf_printf(&resource, "%s/%s", plural, name);
    tb_buf_printf(&said, "%" PRIu32 " %s %s", condition->report_number, condition->reason,
                  condition->message.text);
    const statement_t statement = {tb_sha256(tb_buf_str(&resource)), tb_sha256(tb_buf_str(&said))};
    tb_buf_free(&resource);
    tb_buf_free(&said);
    return statement;
}

static void forget_statements(void) {
    for (statement_t *each; (each = tb_map_any(&state.statements)); free(each))
        tb_map_remove(&state.statements, each);
    state.statement_count = 0;
}

static void remember(const statement_t *statement) {
    if (!state.is_shared)
        return;
    statement_t *known = tb_map_get(&state.statements, statement->resource.hex);
    if (known) {
        *known = *statement;
        return;
    }
    if (state.statement_count == STATEMENTS_MAX)
        forget_statements();
    known = tb_alloc(sizeof *known);
    *known = *statement;
    tb_map_add(&state.statements, known);
    state.statement_count++;
}

/* What this replica knows is said again if the resource shows that nothing is known. */
static bool was_overruled(const statement_t *statement, const tb_shown_status_t *shown,
                          const tb_condition_t *condition) {
    const statement_t *known = tb_map_get(&state.statements, statement->resource.hex);
    return known && strcmp(known->condition.hex, statement->condition.hex) == 0 &&
           shown->observed_generation == shown->generation &&
           (strcmp(shown->status, "Unknown") != 0 || strcmp(condition->status, "Unknown") == 0);
}

bool tb_status_is_shared(void) {
    return state.is_shared;
}

/* ---- Writing ---- */

static void retry(void *unused) {
    (void)unused;
    state.attempt++;
    state.changed();
}

static void warn(const tb_api_reply_t *reply) {
    const char *remedy = reply->status == 404   ? "; apply deploy/crds/"
                         : reply->status == 403 ? "; let the Role patch the resources' status, as "
                                                  "the chart does with status.enabled"
                                                : "";
    tb_log(TB_WARN, "cannot write a resource's status: %s%s; trying again", reply->cause.text,
           remedy);
}

static void on_written(void *statement, const tb_api_reply_t *reply) {
    if (tb_api_ok(reply))
        remember(statement);
    free(statement);
    state.writes--;
    if (state.has_skipped)
        state.changed();
    state.has_skipped = false;
    /* After a conflict, the informer brings the resource's newer version. */
    if (tb_timer_is_set(state.retry_timer) || reply->status == 409)
        return;
    if (tb_api_ok(reply)) {
        state.delay = 0;
        state.has_warned = false;
        return;
    }
    state.delay = tb_backoff(state.delay, FIRST_DELAY, LONGEST_DELAY);
    tb_timer_set(state.retry_timer, state.delay);
    if (state.delay >= DELAY_WORTH_A_WARNING && !state.has_warned) {
        warn(reply);
        state.has_warned = true;
    }
}

/* Kubernetes' timestamps have whole seconds. */
static tb_timestamp_t transition_time(const tb_shown_status_t *shown, const char *status) {
    if (strcmp(shown->status, status) == 0 && shown->transition_time.text[0])
        return shown->transition_time;
    tb_timestamp_t now = tb_clock_timestamp(tb_clock_utc());
    memcpy(strchr(now.text, '.'), "Z", sizeof "Z");
    return now;
}

/* The version makes the write fail if the resource has been changed or made again since. */
static void put_patch(tb_buf_t *out, const tb_shown_status_t *shown,
                      const tb_condition_t *condition, tb_str_t message) {
    TB_JSON_DOCUMENT (out) {
        TB_JSON_IN_OBJECT (out, "metadata")
            tb_json_add_cstring(out, "resourceVersion", shown->version);
        TB_JSON_IN_OBJECT (out, "status") {
            tb_json_add_uint(out, "observedGeneration", shown->generation);
            TB_JSON_IN_ARRAY (out, "conditions") {
                TB_JSON_IN_OBJECT (out, NULL) {
                    tb_json_add_cstring(out, "type", "Ready");
                    tb_json_add_cstring(out, "status", condition->status);
                    tb_json_add_cstring(out, "reason", condition->reason);
                    tb_json_add_string(out, "message", message);
                    tb_json_add_uint(out, "observedGeneration", shown->generation);
                    tb_json_add_cstring(out, "lastTransitionTime",
                                        transition_time(shown, condition->status).text);
                }
            }
        }
    }
}

static bool is_shown(const tb_shown_status_t *shown, const tb_condition_t *condition,
                     tb_str_t message) {
    return shown->observed_generation == shown->generation &&
           strcmp(shown->status, condition->status) == 0 &&
           strcmp(shown->reason, condition->reason) == 0 &&
           strcmp(shown->message_hash.hex, tb_sha256(message).hex) == 0;
}

void tb_status_set(const char *plural, const char *name, tb_shown_status_t *shown,
                   const tb_condition_t *condition) {
    /* A text that filled its buffer may end inside a character. */
    const tb_str_t message =
        tb_utf8_cut(tb_str(condition->message.text), sizeof condition->message.text - 2);
    if (!state.changed || shown->written_in == state.attempt)
        return;
    const statement_t statement = statement_of(plural, name, condition);
    if (is_shown(shown, condition, message)) {
        remember(&statement);
        return;
    }
    if (was_overruled(&statement, shown, condition))
        return;
    if (state.writes == WRITES_MAX) {
        state.has_skipped = true;
        return;
    }
    state.writes++;
    shown->written_in = state.attempt;
    tb_buf_t path = {0}, patch = {0};
    tb_buf_printf(&path, "%s/%s/status", plural, name);
    put_patch(&patch, shown, condition, message);
    statement_t *sent = tb_alloc(sizeof *sent);
    *sent = statement;
    tb_api_send(&(tb_api_request_t){"PATCH", "tightbeam.dev/v1", path.data, tb_buf_str(&patch),
                                    .done = on_written, .ctx = sent});
    tb_buf_free(&path);
    tb_buf_free(&patch);
}

void tb_status_open(const tb_conf_t *conf, void (*changed)(void)) {
    state.is_shared = tb_conf_has_database(conf);
    state.changed = changed;
    state.attempt = 1;
    tb_log(TB_INFO, "keeping each resource's status up to date");
    state.retry_timer = tb_timer_new(retry, NULL);
}
