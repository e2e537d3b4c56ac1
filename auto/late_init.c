/* In a static binary, runs gRPC's C++ constructors when gRPC is first started, not before main.
 *
 * There are over 200 constructors, and running them touches about 1 MiB of the binary. Most of our
 * processes never start gRPC, and none of a sidecar's do. auto/late_init.ld collects the
 * constructors, and the linker's --wrap=grpc_init sends each call of grpc_init here. So in src/,
 * no call into gRPC may come before grpc_init, except gpr_set_log_function, which needs no
 * constructor. */
#include <stdbool.h>

typedef void constructor_t(void);

extern constructor_t *const tb_late_init_start[], *const tb_late_init_end[];

void tb_late_grpc_init(void) __asm__("__wrap_grpc_init");
void tb_real_grpc_init(void) __asm__("__real_grpc_init");

void tb_late_grpc_init(void) {
    static bool has_run;
    if (!has_run) {
        has_run = true;
        for (constructor_t *const *next = tb_late_init_start; next != tb_late_init_end; next++)
            (*next)();
    }
    tb_real_grpc_init();
}
