/* The certificate and key of the port on which a controller in Kubernetes serves its Jobs.
 *
 * The master makes them when it starts, and writes the key to no file. The certificate is its own
 * CA, and each Job finds it in its spec. It never expires, because the key ends with the master.
 * The next master has another one, which changes every revision, and so replaces the Jobs. */
#pragma once

#define TB_JOBS_PEM_SIZE 1024

typedef struct {
    char cert[TB_JOBS_PEM_SIZE], key[TB_JOBS_PEM_SIZE]; /* In PEM form. */
} tb_jobs_key_pair_t;

/* The first call makes the pair, for the IP address `ip`. Later calls return the same one. */
const tb_jobs_key_pair_t *tb_jobs_key_pair(const char *ip);
