#include "grpc/buffer_quota.h"

#include "core/client_name.h"
#include "core/list.h"
#include "core/loop.h"
#include "core/map.h"
#include "core/memory_account.h"

#include <stdlib.h>

#define FOR_EACH_CALL (32 * TB_KIB)
#define UPLOADS_MAX (512 * TB_MIB)
#define SHRINK_DELAY 250

/* Connections that have shown the same, and divide `total` among them. */
typedef struct {
    char client[TB_CLIENT_NAME_SIZE];
    size_t total, least, most;
    tb_list_t members;
    size_t count, share;

    /* Every Turn makes its connection an uploader, if only for a moment. A burst of short turns
     * must not cancel a large upload, so such a group's share shrinks only when the crowd stays. */
    bool is_uploading;
    tb_link_t link;
    tb_timer_t *shrink_timer;
    size_t share_after_delay; /* The largest that was due since the timer was set. */
} group_t;

#define GROUP(name, ...)                                                                           \
    static group_t name = {__VA_ARGS__, .members = {{&(name).members.ends, &(name).members.ends}}}

GROUP(strangers, .total = 64 * TB_MIB, .least = 256 * TB_KIB, .most = 16 * TB_MIB);
GROUP(agents, .least = 32 * TB_MIB, .most = 32 * TB_MIB);
GROUP(jobs, .least = 512 * TB_MIB, .most = 512 * TB_MIB);

struct tb_buffer_quota {
    tb_link_t link;
    group_t *group;
    grpc_resource_quota *handle;
    int calls, uploads;
};

/* A group for each client that has a request on its way. */
static struct {
    tb_map_t by_client;
    tb_list_t groups;
    size_t count;
} uploading = {.groups = {{&uploading.groups.ends, &uploading.groups.ends}}};

size_t tb_buffer_quota_size(const tb_buffer_quota_t *quota) {
    return quota->group->share + (size_t)quota->calls * FOR_EACH_CALL;
}

static void resize(const tb_buffer_quota_t *quota) {
    grpc_resource_quota_resize(quota->handle, tb_buffer_quota_size(quota));
}

static size_t equal_share(const group_t *group) {
    const size_t total = group->is_uploading ? group->total / uploading.count : group->total;
    const size_t share = total / (group->count ? group->count : 1);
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

static void divide(group_t *group) {
    const size_t share = equal_share(group);
    if (!group->is_uploading) {
        set_share(group, share);
    } else if (share >= group->share) {
        tb_timer_clear(group->shrink_timer);
        set_share(group, share);
    } else if (!tb_timer_is_set(group->shrink_timer)) {
        tb_timer_set(group->shrink_timer, SHRINK_DELAY);
        group->share_after_delay = share;
    } else if (share > group->share_after_delay) {
        group->share_after_delay = share;
    }
}

static void shrink(void *ctx) {
    group_t *group = ctx;
    set_share(group, group->share_after_delay);
    divide(group);
}

static void divide_among_clients(void) {
    TB_LIST_EACH (link, &uploading.groups)
        divide(TB_OWNER(link, group_t, link));
}

static group_t *uploaders_of(const char *client) {
    group_t *group = tb_map_get(&uploading.by_client, client);
    if (group)
        return group;
    group = tb_alloc(sizeof *group);
    const size_t half = tb_memory_limit() / 2;
    *group = (group_t){.total = half < UPLOADS_MAX ? half : UPLOADS_MAX,
                       .least = 2 * TB_MIB,
                       .most = UPLOADS_MAX,
                       .is_uploading = true,
                       .shrink_timer = tb_timer_new(shrink, group)};
    tb_str_copy(group->client, sizeof group->client, tb_str(client));
    tb_list_init(&group->members);
    tb_map_add(&uploading.by_client, group);
    tb_list_append(&uploading.groups, &group->link);
    uploading.count++;
    divide_among_clients();
    return group;
}

static void leave_group(tb_buffer_quota_t *quota) {
    group_t *group = quota->group;
    tb_list_remove(&quota->link);
    if (--group->count > 0 || !group->is_uploading) {
        divide(group);
        return;
    }
    tb_map_remove(&uploading.by_client, group);
    tb_list_remove(&group->link);
    uploading.count--;
    tb_timer_free(group->shrink_timer);
    free(group);
    divide_among_clients();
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
    return quota->group == &strangers ? tb_buffer_quota_size(quota) : 0;
}

void tb_buffer_quota_count_call(tb_buffer_quota_t *quota, int change) {
    quota->calls += change;
    resize(quota);
}

void tb_buffer_quota_begin_upload(tb_buffer_quota_t *quota, const char *client) {
    if (quota->uploads++ == 0 && quota->group != &jobs)
        move_to(quota, uploaders_of(client));
}

void tb_buffer_quota_end_upload(tb_buffer_quota_t *quota) {
    if (--quota->uploads == 0)
        move_to(quota, &agents);
}

void tb_buffer_quota_trust_as_job(tb_buffer_quota_t *quota) {
    move_to(quota, &jobs);
}

bool tb_buffer_quota_is_of_job(const tb_buffer_quota_t *quota) {
    return quota->group == &jobs;
}
