#include "conf/conf.h"
#include "conf/memory_default.h"
#include "core/file.h"
#include "support/unit.h"

#include <limits.h>
#include <stdlib.h>

static void put(const tb_test_t *test, const char *name, const char *text) {
    char parent[PATH_MAX];
    tb_path_parent(parent, tb_test_path(test, name));
    assert_true(tb_dir_make(parent, &(tb_err_t){0}));
    tb_test_write(test, name, tb_str(text));
}

static void test_it_is_half_of_the_lowest_limit_on_the_cgroups_path(void **state) {
    const tb_test_t *test = *state;
    put(test, "proc/self/cgroup", "0::/slice/a:b\n");
    put(test, "sys/fs/cgroup/other/memory.max", "104857600\n");
    put(test, "sys/fs/cgroup/slice/a:b/memory.max", "max\n");
    assert_int_equal(tb_memory_default_mib(test->dir), 2048);
    put(test, "sys/fs/cgroup/slice/a:b/memory.max", "17179869184\n");
    assert_int_equal(tb_memory_default_mib(test->dir), 8192);
    put(test, "sys/fs/cgroup/slice/memory.max", "536870912\n");
    assert_int_equal(tb_memory_default_mib(test->dir), 256);
}

static void test_a_tiny_limit_still_leaves_room_for_requests(void **state) {
    const tb_test_t *test = *state;
    put(test, "proc/self/cgroup", "0::/\n");
    put(test, "sys/fs/cgroup/memory.max", "1048576\n");
    assert_int_equal(tb_memory_default_mib(test->dir), 16);
}

static void test_version_1_is_read_also_in_a_container_that_sees_the_hosts_path(void **state) {
    const tb_test_t *test = *state;
    put(test, "proc/self/cgroup", "12:cpu,cpuacct:/x\n4:memory:/docker/1f\n0::/\n");
    put(test, "sys/fs/cgroup/memory/memory.limit_in_bytes", "9223372036854771712\n");
    assert_int_equal(tb_memory_default_mib(test->dir), 2048);
    put(test, "sys/fs/cgroup/memory/memory.limit_in_bytes", "268435456\n");
    assert_int_equal(tb_memory_default_mib(test->dir), 128);
}

static void test_no_cgroup_means_no_limit(void **state) {
    const tb_test_t *test = *state;
    assert_int_equal(tb_memory_default_mib(test->dir), 2048);
}

static uint32_t limit_of_job(const tb_test_t *test, const char *setting) {
    tb_test_write(test, "id", TB_STR("0123456789abcdef"));
    const tb_str_t text =
        tb_pool_printf(test->pool, "%s job = { name = \"m\"; job_id_file = \"id\"; };", setting);
    tb_conf_t *conf = tb_conf_load(tb_test_write(test, "conf", text), NULL, &(tb_err_t){0});
    assert_non_null(conf);
    const uint32_t mib = conf->job.max_memory_mib;
    free(conf);
    return mib;
}

static void test_a_jobs_file_sets_its_limit_or_leaves_the_default(void **state) {
    assert_int_equal(limit_of_job(*state, "max_memory_mib = 7;"), 7);
    assert_int_equal(limit_of_job(*state, "max_memory_mib = 0;"), tb_memory_default_mib(""));
    assert_int_equal(limit_of_job(*state, ""), tb_memory_default_mib(""));
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TEST(test_it_is_half_of_the_lowest_limit_on_the_cgroups_path),
        TB_TEST(test_a_tiny_limit_still_leaves_room_for_requests),
        TB_TEST(test_version_1_is_read_also_in_a_container_that_sees_the_hosts_path),
        TB_TEST(test_no_cgroup_means_no_limit),
        TB_TEST(test_a_jobs_file_sets_its_limit_or_leaves_the_default),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
