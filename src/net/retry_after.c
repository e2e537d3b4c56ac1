#include "net/retry_after.h"

#include "core/clock.h"

#include <curl/curl.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

static bool parse_number(const char *text, double *number) {
    char *rest;
    *number = strtod(text, &rest);
    return rest > text && strspn(text, "0123456789.") == strlen(text) && !*rest;
}

uint32_t tb_retry_after(const char *in_ms, const char *standard) {
    double wait;
    if (!parse_number(in_ms, &wait)) {
        if (!parse_number(standard, &wait))
            wait = difftime(curl_getdate(standard, NULL), time(NULL));
        wait *= TB_SECOND;
    }
    if (wait <= 0)
        return 0;
    return wait < UINT32_MAX ? (uint32_t)(wait + 0.999) : UINT32_MAX;
}
