/* Gives OpenSSL certificates and keys in PEM form, with errors that say what is wrong with them. */
#pragma once

#include "core/buf.h"
#include "core/err.h"

#include <openssl/types.h>

#define TB_PEM_MAX TB_MIB

/* On failure `err` has words that follow a file's name, such as "holds no key". */
typedef bool tb_pem_use_t(SSL_CTX *context, tb_str_t pem, tb_err_t *err);

tb_pem_use_t tb_pem_use_chain; /* Our own certificate, and then those that signed it. */
tb_pem_use_t tb_pem_use_key;   /* Its key. The chain must come first. */
/* For a server: asks clients for a certificate, and refuses one that none of these has signed. */
tb_pem_use_t tb_pem_use_client_authorities;

/* Reads the file into `pem`, which is empty, and passes it to `use`. `label` is the setting or flag
 * that named the file. */
bool tb_pem_load(SSL_CTX *context, const char *label, const char *path, tb_pem_use_t *use,
                 tb_buf_t *pem, tb_err_t *err);

/* Adds the authorities in `pem`, which may be empty, to any store. */
bool tb_pem_add_authorities(X509_STORE *store, tb_str_t pem, tb_err_t *err);
