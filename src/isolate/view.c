#include "isolate/view.h"

#include "isolate/route.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>

/* Two further kinds of rule, for the way to a path. They follow tb_view_access_t. */
enum { FIXED_DIRECTORY = TB_VIEW_HIDDEN + 1, LINK };

typedef struct {
    const char *path;
    int kind;
    int error;          /* Why the path could not be reached, or 0. */
    const char *target; /* Of a link. */
    const char *goal;   /* For a link: the path as it was given. */
    bool is_needed;     /* For a link: it leads to something that the command may use. */
    /* These are set as the rule is applied. */
    bool is_shared; /* The command sees the real files here, unless a longer rule differs. */
    bool is_watched;
    struct stat file; /* Zeroed if there is none. */
} rule_t;

struct tb_view {
    tb_pool_t *pool;
    rule_t *rules;
    size_t count;
};

tb_view_t *tb_view_new(tb_pool_t *pool) {
    tb_view_t *view = TB_NEW(pool, tb_view_t, 1);
    view->pool = pool;
    return view;
}

static void add_rule(tb_view_t *view, rule_t rule) {
    view->rules = tb_pool_grow(view->pool, view->rules, view->count, sizeof rule);
    view->rules[view->count++] = rule;
}

void tb_view_add(tb_view_t *view, const char *path, tb_view_access_t access) {
    const tb_route_t route = tb_route_to(view->pool, path);
    if (route.error && access == TB_VIEW_SYSTEM)
        return;
    const bool is_guarded = access >= TB_VIEW_PROTECTED;
    const char *goal = tb_pool_copy(view->pool, tb_str(path)).ptr;
    for (const tb_route_step_t *step = route.steps; step < route.steps + route.count; step++) {
        if (step->target)
            add_rule(view, (rule_t){step->path, LINK, .target = step->target, .goal = goal,
                                    .is_needed = !is_guarded});
        else if (is_guarded)
            add_rule(view, (rule_t){.path = step->path, .kind = FIXED_DIRECTORY});
    }
    add_rule(view, (rule_t){.path = route.end, .kind = (int)access, .error = route.error});
}

const char *const *tb_view_writable_paths(const tb_view_t *view) {
    const char **paths = TB_NEW(view->pool, const char *, view->count + 1), **next = paths;
    for (size_t i = 0; i < view->count; i++)
        if (view->rules[i].kind == TB_VIEW_WRITABLE)
            *next++ = view->rules[i].path;
    return paths;
}

bool tb_view_could_replace(const tb_view_t *view, const char *path) {
    const tb_route_t route = tb_route_to(view->pool, path);
    for (const rule_t *rule = view->rules; rule < view->rules + view->count; rule++)
        for (size_t i = 0; rule->kind == TB_VIEW_WRITABLE && i < route.count; i++)
            if (tb_path_is_within(route.steps[i].path, rule->path))
                return true;
    return false;
}

/* ---- From rules to mounts ---- */

/* A directory comes before all that is in it. */
static int compare_rules(const void *a, const void *b) {
    const rule_t *first = a, *second = b;
    const int order = strcmp(first->path, second->path);
    if (order != 0)
        return order;
    return first->kind != second->kind ? first->kind - second->kind
                                       : second->is_needed - first->is_needed;
}

/* The rule that is in force at this rule's path until this one is applied. */
static const rule_t *rule_around(const tb_view_t *view, const rule_t *rule) {
    static const rule_t nothing = {.path = "/", .kind = TB_VIEW_PRIVATE};
    for (size_t i = (size_t)(rule - view->rules); i-- > 0;)
        if (view->rules[i].kind <= TB_VIEW_HIDDEN &&
            tb_path_is_within(rule->path, view->rules[i].path))
            return &view->rules[i];
    return &nothing;
}

static void put(tb_buf_t *out, const char *option, const char *first, const char *second) {
    const char *const words[] = {option, first, second};
    for (size_t i = 0; i < TB_COUNT(words) && words[i]; i++)
        tb_buf_add(out, (tb_str_t){words[i], strlen(words[i]) + 1});
}

static bool check_shared(const tb_view_t *view, const rule_t *rule, tb_err_t *err) {
    static const char remedy[] = "work in a project's directory, and share only what it needs";
    if (rule->error)
        return tb_fail(err, "cannot share %s: %s; check the path", rule->path,
                       strerror(rule->error));
    if (tb_path_is_within(rule->path, "/proc") || strcmp(rule->path, "/dev") == 0 ||
        tb_path_is_within("/run", rule->path))
        return tb_fail(err, "cannot share %s, since it leads to other programs; %s", rule->path,
                       remedy);
    for (const rule_t *other = view->rules; other < view->rules + view->count; other++) {
        if ((other->kind == TB_VIEW_PRIVATE && tb_path_is_within(other->path, rule->path)) ||
            (other->kind == TB_VIEW_HIDDEN && tb_path_is_within(rule->path, other->path)))
            return tb_fail(err, "cannot share %s, since %s must stay hidden; %s", rule->path,
                           other->path, remedy);
    }
    return true;
}

static void share(rule_t *rule, const rule_t *around, tb_buf_t *out) {
    if (around->kind == TB_VIEW_HIDDEN) {
        rule->kind = TB_VIEW_HIDDEN;
        return;
    }
    if (around->kind == TB_VIEW_PROTECTED)
        rule->kind = TB_VIEW_PROTECTED;
    rule->is_shared = true;
    put(out, rule->kind == TB_VIEW_WRITABLE ? "--bind" : "--ro-bind", rule->path, rule->path);
}

static bool guard(rule_t *rule, const rule_t *around, tb_buf_t *out, tb_err_t *err) {
    if (around->kind == TB_VIEW_HIDDEN)
        rule->kind = TB_VIEW_HIDDEN;
    const bool is_hidden = rule->kind == TB_VIEW_HIDDEN;
    rule->is_shared = around->is_shared && !is_hidden;
    rule->is_watched = is_hidden ? around->is_shared : around->kind == TB_VIEW_WRITABLE;
    if (!rule->is_watched || (rule->error && rule->error != EACCES))
        return true;
    /* It stays open, or else a file that replaces this one could get the same inode number. */
    const int fd = open(rule->path, O_PATH | O_NOFOLLOW | O_CLOEXEC);
    if (fd < 0 || fstat(fd, &rule->file) != 0)
        return tb_fail_errno(err, "cannot keep %s from the command", rule->path);
    if (!is_hidden) {
        put(out, "--ro-bind", rule->path, rule->path);
    } else if (S_ISDIR(rule->file.st_mode)) {
        put(out, "--perms", "0000", NULL);
        put(out, "--tmpfs", rule->path, NULL);
        put(out, "--remount-ro", rule->path, NULL);
    } else {
        /* This kind of mount allows no device, so opening the file fails. */
        put(out, "--ro-bind", "/dev/null", rule->path);
    }
    return true;
}

static bool keep_link(const rule_t *link, const rule_t *around, tb_buf_t *out, tb_err_t *err) {
    if (around->kind == TB_VIEW_WRITABLE)
        return tb_fail(err,
                       "the way to %s leads through the link %s, which the command could replace; "
                       "use the real path, or give the link's directory to --share-read-only",
                       link->goal, link->path);
    if (link->is_needed && !around->is_shared && around->kind != TB_VIEW_HIDDEN)
        put(out, "--symlink", link->target, link->path);
    return true;
}

static bool apply(const tb_view_t *view, rule_t *rule, tb_buf_t *out, tb_err_t *err) {
    const rule_t *around = rule_around(view, rule);
    switch (rule->kind) {
    case TB_VIEW_PRIVATE:
        put(out, "--tmpfs", rule->path, NULL);
        return true;
    case TB_VIEW_PROTECTED:
    case TB_VIEW_HIDDEN:
        return guard(rule, around, out, err);
    case FIXED_DIRECTORY:
        if (around->kind == TB_VIEW_WRITABLE && strcmp(around->path, rule->path) != 0)
            put(out, "--bind", rule->path, rule->path);
        return true;
    case LINK:
        return keep_link(rule, around, out, err);
    default:
        share(rule, around, out);
        return true;
    }
}

static void sort_rules(tb_view_t *view) {
    qsort(view->rules, view->count, sizeof *view->rules, compare_rules);
    size_t kept = 0;
    for (const rule_t *rule = view->rules; rule < view->rules + view->count; rule++)
        if (kept == 0 || view->rules[kept - 1].kind != rule->kind ||
            strcmp(view->rules[kept - 1].path, rule->path) != 0)
            view->rules[kept++] = *rule;
    view->count = kept;
}

bool tb_view_to_mounts(tb_view_t *view, tb_buf_t *out, tb_err_t *err) {
    sort_rules(view);
    for (const rule_t *rule = view->rules; rule < view->rules + view->count; rule++)
        if ((rule->kind == TB_VIEW_WRITABLE || rule->kind == TB_VIEW_READABLE) &&
            !check_shared(view, rule, err))
            return false;
    put(out, "--proc", "/proc", NULL);
    put(out, "--dev", "/dev", NULL);
    put(out, "--dir", "/run", NULL);
    for (rule_t *rule = view->rules; rule < view->rules + view->count; rule++)
        if (!apply(view, rule, out, err))
            return false;
    put(out, "--remount-ro", "/", NULL);
    return true;
}

bool tb_view_check(const tb_view_t *view, tb_err_t *err) {
    for (const rule_t *rule = view->rules; rule < view->rules + view->count; rule++) {
        if (!rule->is_watched)
            continue;
        struct stat now;
        if (lstat(rule->path, &now) != 0) {
            /* A file that has been removed gives nothing away. One in its place would. */
            continue;
        }
        if (now.st_dev != rule->file.st_dev || now.st_ino != rule->file.st_ino)
            return tb_fail(err,
                           "%s was %s while the command ran, so it was no longer %s, and the "
                           "sandbox was ended. Many editors and \"git config\" replace a file to "
                           "save it. Check that the change is yours, run the command again, and "
                           "make such changes between runs",
                           rule->path, rule->file.st_mode ? "replaced" : "created",
                           rule->kind == TB_VIEW_HIDDEN ? "hidden" : "read-only");
    }
    return true;
}
