/* Scans plain ASCII text quickly, 16 bytes at a time. */
#pragma once

#include "core/str.h"

/* How many bytes at the start of `text` are ASCII. */
size_t tb_scan_ascii(tb_str_t text);
/* How many bytes at the start of `text` are ASCII that needs no escape in a JSON string. */
size_t tb_scan_unescaped(tb_str_t text);
/* How many bytes come before the first `first` that `second` follows; all, if there is none. */
size_t tb_scan_until_pair(tb_str_t text, signed char first, signed char second);
