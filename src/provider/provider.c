#include "provider/provider.h"

#include <string.h>
#include <strings.h>

const tb_provider_t *const tb_providers[] = {
    &tb_provider_anthropic, &tb_provider_openai, &tb_provider_gemini, &tb_provider_echo, NULL,
};

const tb_provider_t *tb_provider_find(tb_str_t name) {
    for (const tb_provider_t *const *row = tb_providers; *row; row++)
        if (strlen((*row)->name) == name.len && strncasecmp((*row)->name, name.ptr, name.len) == 0)
            return *row;
    return NULL;
}
