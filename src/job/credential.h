/* An LLM Job's credential directory, with one file for each setting. Only this directory decides
 * where the key is sent. */
#pragma once

#include "conf/secret_dir.h"
#include "core/redact.h"
#include "provider/provider.h"

#define TB_KEY_MAX 8192     /* The file api-key. */
#define TB_SETTING_MAX 2048 /* Each other file, except ca.crt and headers. */

typedef struct {
    tb_target_t target;
    tb_str_t key; /* Visible ASCII; empty if the provider needs none, or api-key is "none". */
    tb_str_t header_text; /* The file `headers`. */
    tb_headers_t headers; /* They point into that text. */
    tb_secrets_t secrets; /* What must be blanked: the key, and the headers' values. */
    tb_str_t extra_ca;
    /* Says what the directory overrides in the model's settings, or is empty. */
    tb_str_t disagreement;
    tb_job_profile_t profile;
    bool is_model_passed; /* The target's model is as the agent named it, and is not checked. */
} tb_credential_t;

/* Where the directory has no model or token limit, those of `assignment` are used. The result is in
 * `pool`, and the caller must wipe it. After a failure nothing needs wiping. Neither `err` nor
 * `warnings` quotes a file's content, which could be a key in the wrong file. */
bool tb_credential_read(tb_pool_t *pool, const char *dir, const tb_assignment_t *assignment,
                        tb_credential_t *credential, tb_warnings_t *warnings, tb_err_t *err);
void tb_credential_wipe(tb_credential_t *credential);
/* Reports no error: a turn that reads the directory will. */
tb_job_profile_t tb_credential_read_profile(const char *dir);

extern const char
    *const tb_credential_file_names[]; /* Of a credential directory. Ends with NULL. */
