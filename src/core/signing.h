/* Ed25519 keys and signatures, for checkpoints (history/checkpoint.h). */
#pragma once

#include "core/crypto.h"
#include "core/err.h"

#define TB_KEY_FILE_MAX (64 * TB_KIB)
#define TB_PUBLIC_KEY_PEM_SIZE 128

typedef struct tb_signing_key tb_signing_key_t;

/* On failure these return NULL, and `err` has words that follow a file's name. */
tb_signing_key_t *tb_signing_key_private(tb_str_t pem, tb_err_t *err);
tb_signing_key_t *tb_signing_key_public(tb_str_t pem, tb_err_t *err);
/* Reads the private key in the file that history.signing_key_file names. `pem` is empty, and gets
 * the file's text, which the caller wipes. */
tb_signing_key_t *tb_signing_key_load(const char *path, tb_buf_t *pem, tb_err_t *err);
void tb_signing_key_free(tb_signing_key_t *key); /* Accepts NULL. */

/* The SHA-256 of the public key in DER form, in hex. */
const char *tb_signing_key_id(const tb_signing_key_t *key);
void tb_signing_key_public_pem(const tb_signing_key_t *key, char pem[TB_PUBLIC_KEY_PEM_SIZE]);
/* Appends the signature, in base64. The key must be a private one. */
void tb_signing_sign(const tb_signing_key_t *key, tb_str_t message, tb_buf_t *out);
bool tb_signing_check(const tb_signing_key_t *key, tb_str_t message, tb_str_t base64);
