/* Ends a Job that has no master when it hangs. Nothing else would: such a Job does not act on
 * SIGTERM, so its pod would stay, with the credential, for its whole grace period.
 *
 * The event loop keeps putting off two of the kernel's timers. When they expire, one continues the
 * process if it is stopped, and the other makes it exit. SIGKILL would not do, because the first
 * process of a container is immune to it when it comes from inside. */
#pragma once

#include "core/clock.h"

#define TB_EXIT_HUNG 124 /* As timeout(1) has it. */

/* Call it before the sandbox is entered. With a `limit` of 0, both functions do nothing. */
void tb_hang_timer_start(tb_ms_t limit);
void tb_hang_timer_stop(void); /* Once the loop has ended. */
