/* The base address of an HTTP API. */
#pragma once

#include "core/err.h"
#include "core/pool.h"

typedef struct {
    tb_str_t origin; /* As https://example.com:8443; fit to be shown. */
    tb_str_t host;
    tb_str_t path;  /* With no slash at its end, so it may be empty. */
    tb_str_t query; /* Without the question mark. */
} tb_url_t;

/* Takes http and https, with no user name. The parts lie in `pool`. `err` quotes nothing. */
bool tb_url_parse(tb_pool_t *pool, const char *text, tb_url_t *url, tb_err_t *err);
/* Puts `path`, which starts with a slash and may have a query, between the base's path and its
 * query. */
const char *tb_url_join(tb_pool_t *pool, const tb_url_t *base, const char *path);
/* Resolves `reference`, which may be relative, against the URL `base`. NULL if it is invalid. */
const char *tb_url_resolve(tb_pool_t *pool, const char *base, const char *reference);
/* As tb_url_resolve, but also NULL if the result is on another origin. */
const char *tb_url_follow(tb_pool_t *pool, const char *base, const char *reference);
/* Percent-encodes `text`, for a query's parameter or a part of a path. */
const char *tb_url_escape(tb_pool_t *pool, tb_str_t text);
/* Whether the URL's host is `domain`, or a subdomain of it. */
bool tb_url_is_within(const tb_url_t *url, const char *domain);
