/* Runs a target on the files that are named, in place of libFuzzer. */
#include "core/file.h"
#include "core/mem.h"
#include "support.h"

#include <stdio.h>
#include <stdlib.h>

int main(int argc, char **argv) {
    for (int i = 1; i < argc; i++) {
        tb_buf_t bytes = {0};
        tb_err_t err;
        if (!tb_file_read(argv[i], TB_MIB, &bytes, &err)) {
            fprintf(stderr, "%s\n", err.text);
            return 1;
        }
        /* With no room after it, so that a sanitizer sees a read past the end. */
        uint8_t *input = (uint8_t *)tb_realloc(bytes.data, bytes.len ? bytes.len : 1);
        LLVMFuzzerTestOneInput(input, bytes.len);
        free(input);
    }
    printf("%s: replayed %d inputs\n", argv[0], argc - 1);
    return 0;
}
