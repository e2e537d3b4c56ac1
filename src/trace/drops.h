/* Tells the process log of spans that this process has dropped, in one line per TB_LOG_PERIOD. */
#pragma once

#include <stdint.h>

void tb_span_drops_note(uint64_t count, const char *cause);
void tb_span_drops_flush(void); /* Before an exit: logs those that no line has told of yet. */
