/* Chance, the trace and failure. */
#include "sim.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

sim_t sim;

/* SplitMix64. */
size_t sim_below(size_t bound) {
    uint64_t bits = sim.random += 0x9e3779b97f4a7c15;
    bits = (bits ^ (bits >> 30)) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ (bits >> 27)) * 0x94d049bb133111eb;
    return (bits ^ (bits >> 31)) % bound;
}

bool sim_chance(unsigned percent) {
    return sim_below(100) < percent;
}

bool sim_fault(unsigned percent) {
    return sim_below(10000) < (size_t)percent * sim.fault_rate;
}

unsigned sim_serial(void) {
    static unsigned last;
    return ++last;
}

void sim_trace(const char *format, ...) {
    if (!sim.traces || sim.is_dead)
        return;
    va_list args;
    va_start(args, format);
    printf("%9" PRId64 " ", sim.now);
    vprintf(format, args);
    putchar('\n');
    va_end(args);
}

void sim_fail(const char *format, ...) {
    va_list args;
    va_start(args, format);
    fputs("broken: ", stdout);
    vprintf(format, args);
    putchar('\n');
    va_end(args);
    _exit(1);
}
