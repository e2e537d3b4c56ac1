#include "grpc/buffer_quota.h"

#include "core/list.h"
#include "core/loop.h"

#include <stdlib.h>

#define FOR_EACH_CALL (32 * TB_KIB)
#define SHRINK_DELAY 250

/* Connections that have shown the same, and divide `total` among them. */
typedef struct {
    size_t total, least, most;
    tb_list_t members;
    size_t count, share;
} group_t;

#define GROUP(name, ...)                                                                           \
    static group_t name = {__VA_ARGS__, .members = {{&(name).members.ends, &(name).members.ends}}}

GROUP(strangers, .total = 64 * TB_MIB, .least = 256 * TB_KIB, .most = 16 * TB_MIB);
GROUP(agents, .least = 32 * TB_MIB, .most = 32 * TB_MIB);
GROUP(uploaders, .total = 512 * TB_MIB, .least = 2 * TB_MIB, .most = 512 * TB_MIB);
GROUP(jobs, .least = 512 * TB_MIB, .most = 512 * TB_MIB);

struct tb_buffer_quota {
    tb_link_t link;
    group_t *group;
    grpc_resource_quota *handle;
    int calls, uploads;
};

/* Every Turn makes its connection an uploader, if only for a moment. A burst of short turns must
 * not cancel a large upload, so that group's share shrinks only when the crowd stays. */
static tb_timer_t *shrink_timer;
static size_t share_after_delay; /* The largest that was due since the timer was set. */

static size_t size_of(const tb_buffer_quota_t *quota) {
    return quota->group->share + (size_t)quota->calls * FOR_EACH_CALL;
}

static void resize(const tb_buffer_quota_t *quota) {
    grpc_resource_quota_resize(quota->handle, size_of(quota));
}

static size_t equal_share(const group_t *group) {
    const size_t share = group->total / (group->count ? group->count : 1);
    if (share < group->least)
        return group->least;
    return share < group->most ? share : group->most;
}

static void set_share(group_t *group, size_t share) {
    if (share == group->share)
        return;
    group->share = share;
    TB_LIST_EACH (link, &group->members)
        resize(TB_OWNER(link, tb_buffer_quota_t, link));
}

static void divide(group_t *group);

static void shrink_uploaders(void *unused) {
    (void)unused;
    set_share(&uploaders, share_after_delay);
    divide(&uploaders);
}

static void divide(group_t *group) {
    const size_t share = equal_share(group);
    if (group != &uploaders) {
        set_share(group, share);
        return;
    }
    if (!shrink_timer)
        shrink_timer = tb_timer_new(shrink_uploaders, NULL);
    if (share >= group->share) {
        tb_timer_clear(shrink_timer);
        set_share(group, share);
    } else if (!tb_timer_is_set(shrink_timer)) {
        tb_timer_set(shrink_timer, SHRINK_DELAY);
        share_after_delay = share;
    } else if (share > share_after_delay) {
        share_after_delay = share;
    }
}

static void leave_group(tb_buffer_quota_t *quota) {
    tb_list_remove(&quota->link);
    quota->group->count--;
    divide(quota->group);
}

static void move_to(tb_buffer_quota_t *quota, group_t *group) {
    if (quota->group == group || quota->group == &jobs)
        return;
    if (quota->group)
        leave_group(quota);
    quota->group = group;
    group->count++;
    divide(group);
    tb_list_append(&group->members, &quota->link);
    resize(quota);
}

tb_buffer_quota_t *tb_buffer_quota_new(void) {
    tb_buffer_quota_t *quota = tb_alloc(sizeof *quota);
    quota->handle = grpc_resource_quota_create("connection");
    move_to(quota, &strangers);
    return quota;
}

void tb_buffer_quota_free(tb_buffer_quota_t *quota) {
    leave_group(quota);
    grpc_resource_quota_unref(quota->handle);
    free(quota);
}

grpc_arg tb_buffer_quota_arg(const tb_buffer_quota_t *quota) {
    return (grpc_arg){.type = GRPC_ARG_POINTER,
                      .key = GRPC_ARG_RESOURCE_QUOTA,
                      .value.pointer = {quota->handle, grpc_resource_quota_arg_vtable()}};
}

size_t tb_buffer_quota_of_stranger(const tb_buffer_quota_t *quota) {
    return quota->group == &strangers ? size_of(quota) : 0;
}

void tb_buffer_quota_count_call(tb_buffer_quota_t *quota, int change) {
    quota->calls += change;
    resize(quota);
}

void tb_buffer_quota_count_upload(tb_buffer_quota_t *quota, int change) {
    quota->uploads += change;
    move_to(quota, quota->uploads > 0 ? &uploaders : &agents);
}

void tb_buffer_quota_trust_as_job(tb_buffer_quota_t *quota) {
    move_to(quota, &jobs);
}
