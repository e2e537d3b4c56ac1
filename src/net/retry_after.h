/* How long an HTTP server asks us to wait. */
#pragma once

#include <stdint.h>

/* In milliseconds, from the values of retry-after-ms and Retry-After (seconds or a date); or 0. */
uint32_t tb_retry_after(const char *in_ms, const char *standard);
