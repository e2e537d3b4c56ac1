-- The lists of the index. Each function gives the ids of up to `most` rows that come after a place
-- in the list. An empty argument does not filter. The best plan depends on the filters that are
-- given, so each call is planned afresh.

CREATE FUNCTION index_conversations(since bigint, before bigint, after_time bigint, after_id bigint,
    its_client text, only_failed boolean, model_hash bigint, most bigint)
RETURNS bigint[] LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_custom_plan SET enable_seqscan = off SET jit = off AS $$
BEGIN
    RETURN ARRAY(
        SELECT id FROM index_logs
        WHERE is_listed AND last_used >= since AND last_used < before
            AND (last_used, id) < (after_time, after_id)
            AND (its_client = '' OR client = its_client)
            AND (NOT only_failed OR failed_turns > 0)
            AND (model_hash = 0 OR models @> ARRAY[model_hash])
        ORDER BY last_used DESC, id DESC LIMIT most);
END $$;

CREATE FUNCTION index_failures(since bigint, after_time bigint, after_id bigint, its_client text,
    most bigint)
RETURNS bigint[] LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_custom_plan SET enable_seqscan = off SET jit = off AS $$
BEGIN
    RETURN ARRAY(
        SELECT id FROM index_failures
        WHERE time_ms >= since AND (time_ms, id) < (after_time, after_id)
            AND (its_client = '' OR client = its_client)
        ORDER BY time_ms DESC, id DESC LIMIT most);
END $$;

-- The logs that carry an answer of this one. A short answer counts only if the two also share a
-- person's message. The kinds are those of tb_key_kind_t.
CREATE FUNCTION index_forks(its_name text, after_id bigint, person bigint, answer bigint,
    short_answer bigint, most bigint)
RETURNS bigint[] LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_hashjoin = off SET enable_mergejoin = off SET jit = off AS $$
DECLARE
    origin bigint;
    its_client text;
BEGIN
    SELECT id, client INTO origin, its_client FROM index_logs WHERE name = its_name;
    RETURN ARRAY(
        SELECT other.log
        FROM index_keys AS own, LATERAL (
            SELECT log FROM index_keys WHERE key = own.key AND is_carried OFFSET 0) AS other
        WHERE own.log = origin AND own.kind IN (answer, short_answer)
            AND other.log <> origin AND other.log < after_id
        GROUP BY other.log
        HAVING (SELECT client FROM index_logs WHERE id = other.log) = its_client
            AND (bool_or(own.kind = answer) OR EXISTS (
                SELECT FROM index_keys AS a JOIN index_keys AS b USING (key)
                WHERE a.log = origin AND a.kind = person AND b.log = other.log))
        ORDER BY other.log DESC LIMIT most);
END $$;

-- ---- Searching ----

CREATE TYPE index_wanted AS (
    phrase bytea, tool bytea, client text, log_name text,
    since bigint, after_time bigint, after_id bigint);

-- The newest of `candidates` that really match. Only as many are compared as it takes.
CREATE FUNCTION index_matches(candidates bigint[], wanted index_wanted, most bigint)
RETURNS bigint[] LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN ARRAY(
        SELECT id FROM (
            SELECT * FROM (
                SELECT id, log, time_ms, tool, words FROM index_items WHERE id = ANY (candidates)
                OFFSET 0) AS items
            WHERE time_ms >= wanted.since AND (time_ms, id) < (wanted.after_time, wanted.after_id)
                AND wanted.tool IN ('', tool)
            ORDER BY time_ms DESC, id DESC OFFSET 0) AS newest_first
        WHERE (wanted.phrase = '' OR position(wanted.phrase IN words) > 0)
            AND (SELECT wanted.client IN ('', client) AND wanted.log_name IN ('', name)
                 FROM index_logs WHERE index_logs.id = newest_first.log)
        LIMIT most);
END $$;

-- The newest items that are in the range of time that is wanted.
CREATE FUNCTION index_newest(wanted index_wanted, most bigint) RETURNS bigint[] LANGUAGE plpgsql
STABLE SET enable_bitmapscan = off SET enable_sort = off AS $$
BEGIN
    RETURN ARRAY(
        SELECT id FROM index_items
        WHERE time_ms >= wanted.since AND (time_ms, id) < (wanted.after_time, wanted.after_id)
        ORDER BY time_ms DESC, id DESC LIMIT most);
END $$;

-- The index on `terms` gives its rows in no order, so a common word would bring up most of the
-- history. So this tries the newest items first, which is enough for a very common word. Then it
-- asks the index, unless that has too many. Then it goes back one period at a time.
CREATE FUNCTION index_search(wanted index_wanted, wanted_terms integer[], period_ms bigint,
    most bigint)
RETURNS bigint[] LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
DECLARE
    newest CONSTANT integer := 500;
    few CONSTANT integer := 2000;
    matches bigint[];
    candidates bigint[];
    period integer;
    -- Those with too many words to have terms. The caller sorts them in.
    huge bigint[] := index_matches(
        ARRAY(SELECT id FROM index_items WHERE terms @> '{0}'), wanted, most);
BEGIN
    candidates := index_newest(wanted, newest);
    matches := index_matches(ARRAY(
        SELECT id FROM (SELECT id, terms FROM index_items WHERE id = ANY (candidates) OFFSET 0) AS i
        WHERE terms @> wanted_terms), wanted, most);
    IF cardinality(matches) = most OR cardinality(candidates) < newest THEN
        RETURN matches || huge;
    END IF;
    SELECT time_ms, id INTO wanted.after_time, wanted.after_id
    FROM index_items WHERE id = candidates[newest];

    candidates := ARRAY(SELECT id FROM index_items WHERE terms @> wanted_terms LIMIT few);
    IF cardinality(candidates) < few THEN
        RETURN matches || index_matches(candidates, wanted, most - cardinality(matches)) || huge;
    END IF;

    WHILE cardinality(matches) < most LOOP
        candidates := index_newest(wanted, 1);
        SELECT time_ms / period_ms INTO period FROM index_items WHERE id = candidates[1];
        EXIT WHEN NOT FOUND;
        matches := matches || index_matches(
            ARRAY(SELECT id FROM index_items WHERE terms @> (wanted_terms || (-1 - period))),
            wanted, most - cardinality(matches));
        wanted.after_time := period * period_ms;
        wanted.after_id := 0;
    END LOOP;
    RETURN matches || huge;
END $$;
