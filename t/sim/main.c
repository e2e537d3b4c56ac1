/* Runs one seed after another, each in a process of its own, so that a crash, a hang or a
 * sanitizer's report names its seed too. */
#include "sim.h"

#include <getopt.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#ifdef TB_SANITIZE
#define DEFAULT_STEPS 60000
#else
#define DEFAULT_STEPS 300000
#endif
#define RUN_SECONDS_MAX 120
#define STEPS_TO_SEE_ALL 50000

enum { ALONE = 1, REPLICAS = 2, BOTH = ALONE | REPLICAS };

static const struct {
    const char *name;
    unsigned simulations;
} tallies[SIM_TALLIES] = {
    {"steps", BOTH},          {"assignments", BOTH},    {"completes", BOTH},
    {"replays", BOTH},        {"relayed", BOTH},        {"returned", ALONE},
    {"errors", ALONE},        {"log faults", BOTH},     {"crashes", BOTH},
    {"drains", BOTH},         {"reloads", ALONE},       {"acks", ALONE},
    {"replies", ALONE},       {"cancels", ALONE},       {"watched", ALONE},
    {"fallbacks", BOTH},      {"reserved", ALONE},      {"erasures", ALONE},
    {"points", ALONE},        {"whole loads", ALONE},   {"waits", REPLICAS},
    {"lost races", REPLICAS}, {"lost holds", REPLICAS}, {"replaced logs", REPLICAS},
    {"outages", REPLICAS},
};

static bool passes(uint64_t seed) {
    const pid_t child = fork();
    if (child == 0) {
        alarm(RUN_SECONDS_MAX);
        sim.random = seed * 0x2545f4914f6cdd1d;
        (sim.has_replicas ? sim_run_replicas : sim_run)();
        exit(0);
    }
    int status;
    if (child < 0 || waitpid(child, &status, 0) < 0)
        tb_die("cannot run a seed's process");
    if (WIFSIGNALED(status))
        printf("broken: %s\n", strsignal(WTERMSIG(status)));
    return status == 0;
}

static bool report(uint64_t first, uint64_t last) {
    bool saw_all = true;
    printf("sim: seeds %" PRIu64 " to %" PRIu64, first, last);
    for (size_t i = 0; i < SIM_TALLIES; i++) {
        if (!(tallies[i].simulations & (sim.has_replicas ? REPLICAS : ALONE)))
            continue;
        printf(", %" PRIu64 " %s", sim.tallies[i], tallies[i].name);
        saw_all &= sim.tallies[i] > 0;
    }
    putchar('\n');
    if (saw_all || sim.tallies[SIM_STEPS] < STEPS_TO_SEE_ALL)
        return true;
    puts("sim: one of those never happened, so its promises were not tried");
    return false;
}

static bool read_number(const char *text, uint64_t *number) {
    char *end;
    *number = strtoull(text, &end, 10);
    return *text >= '0' && *text <= '9' && *end == '\0';
}

static bool read_options(int argc, char **argv, uint64_t *seed, uint64_t *steps) {
    static const struct option options[] = {{"seed", required_argument, NULL, 's'},
                                            {"steps", required_argument, NULL, 'n'},
                                            {"trace", no_argument, NULL, 't'},
                                            {"replicas", no_argument, NULL, 'r'},
                                            {0}};
    for (int option; (option = getopt_long(argc, argv, "", options, NULL)) != -1;) {
        if (option == 't')
            sim.traces = true;
        else if (option == 'r')
            sim.has_replicas = true;
        else if (option == '?' || !read_number(optarg, option == 's' ? seed : steps))
            return false;
    }
    return optind == argc;
}

int main(int argc, char **argv) {
    uint64_t first = 1, steps = DEFAULT_STEPS;
    if (!read_options(argc, argv, &first, &steps)) {
        fputs("usage: sim [--replicas] [--seed FIRST] [--steps N] [--trace]\n"
              "Runs seeds until N steps are done; with --trace, only the first.\n",
              stderr);
        return 2;
    }
    setvbuf(stdout, NULL, _IOLBF, 0);
    tb_log_set_level(sim.traces ? TB_INFO : TB_ERROR);
    sim.tallies = mmap(NULL, SIM_TALLIES * sizeof *sim.tallies, PROT_READ | PROT_WRITE,
                       MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (sim.tallies == MAP_FAILED)
        tb_die("cannot map memory for the tallies");
    for (uint64_t seed = first;; seed++) {
        if (!passes(seed)) {
            printf("sim: seed %" PRIu64 " failed; replay it with: %s%s --seed %" PRIu64
                   " --trace\n",
                   seed, argv[0], sim.has_replicas ? " --replicas" : "", seed);
            return 1;
        }
        if (sim.traces || sim.tallies[SIM_STEPS] >= steps)
            return !report(first, seed);
    }
}
