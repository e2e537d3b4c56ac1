-- One batch of a server's spending and places. See limits.h.

-- Any member of `batch` may be absent. Returns JSON with the numbers of the refused
-- reservations, and the decisions on places. Sending a batch again does no harm.
-- The plans are made once, perhaps while the tables are empty, so they are told to use the indexes.
CREATE FUNCTION store_limits(batch jsonb) RETURNS text LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off AS $$
DECLARE
    its_writer bigint := batch->'writer';
    state writers;
    checked_client text;
    refused jsonb := '[]';
    decisions jsonb := '[]';
BEGIN
    IF its_writer IS NULL THEN
        RETURN NULL;
    END IF;
    SELECT * INTO state FROM writers WHERE id = its_writer;
    IF state.session IS DISTINCT FROM this_session() THEN
        PERFORM attach_writer(its_writer);
    END IF;
    UPDATE writers SET revision = revision + 1,
        last_change = greatest(last_change, (batch->'changes'->-1->'number')::bigint)
    WHERE id = its_writer;
    IF batch ? 'models' THEN
        PERFORM count_model_tokens(its_writer, batch->'models');
    END IF;
    IF batch ? 'open_places' THEN
        DELETE FROM places WHERE writer = its_writer
            AND number NOT IN (SELECT jsonb_array_elements(batch->'open_places')::bigint);
    END IF;
    IF batch ? 'released_places' THEN
        DELETE FROM places WHERE writer = its_writer
            AND number = ANY (ARRAY(SELECT jsonb_array_elements(batch->'released_places')::bigint));
    END IF;
    IF batch ? 'checked_clients' THEN
        FOR checked_client IN
            SELECT DISTINCT jsonb_array_elements_text(batch->'checked_clients') COLLATE "C" ORDER BY 1
        LOOP
            -- This locks the row, and leaves it as it is.
            INSERT INTO limited_clients (name) VALUES (checked_client)
            ON CONFLICT (name) DO UPDATE SET last_request = 0 WHERE false;
        END LOOP;
    END IF;
    IF batch ? 'changes' THEN
        refused := apply_changes(its_writer, coalesce(state.last_change, 0), batch->'changes');
    END IF;
    FOR i IN 0 .. coalesce(jsonb_array_length(batch->'wanted_places'), 0) - 1 LOOP
        decisions := decisions || take_place(its_writer, batch->'wanted_places'->i);
    END LOOP;
    RETURN jsonb_build_object('refused', refused, 'decisions', decisions);
END $$;

-- For a batch that locks clients. Were those locks held until the disk has synced, all replicas
-- together could check a client only once for each sync. So the first commit frees them without
-- waiting, and the second waits for both. A crash in between loses only what nobody was told of,
-- since the write-ahead log is synced in order.
CREATE PROCEDURE check_limits(batch jsonb, INOUT result text) LANGUAGE plpgsql AS $$
BEGIN
    SET LOCAL synchronous_commit = off;
    result := store_limits(batch);
    COMMIT;
    UPDATE writers SET seen_ms = now_ms() WHERE id = (batch->'writer')::bigint;
END $$;

-- As tb_spending_table_merge_old_days (store/spending_table.h). Writer 0 must be locked.
CREATE FUNCTION merge_old_days(most_sums bigint, budget_days bigint)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    last_day bigint;
    merged record;
BEGIN
    SELECT max(day) INTO last_day
    FROM (SELECT day, rank() OVER latest_first AS days, sum(count(*)) OVER latest_first AS sums
          FROM spending WHERE writer = 0 GROUP BY day
          WINDOW latest_first AS (ORDER BY day DESC)) AS kept
    WHERE days > budget_days AND sums > most_sums;
    FOR merged IN
        WITH old AS (DELETE FROM spending WHERE writer = 0 AND day BETWEEN 1 AND last_day
                     RETURNING *)
        SELECT client, 0 AS day, model, origin, sum(attempts) AS attempts,
            sum(unpriced_attempts) AS unpriced_attempts, sum(input_tokens) AS input_tokens,
            sum(output_tokens) AS output_tokens, sum(cached_input_tokens) AS cached_input_tokens,
            sum(cache_write_input_tokens) AS cache_write_input_tokens,
            sum(estimated_tokens) AS estimated_tokens, sum(cost_nano_usd) AS cost_nano_usd,
            sum(estimated_nano_usd) AS estimated_nano_usd
        FROM old GROUP BY client, model, origin
    LOOP
        PERFORM add_spending(0, 0, to_jsonb(merged));
    END LOOP;
END $$;

-- Keeps the tables small, and changes no total. It skips any row that is in use.
CREATE FUNCTION tidy_limits(most_model_days bigint, most_sums bigint, budget_days bigint)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    now CONSTANT bigint := now_ms();
    gone bigint[];
    moved record;
BEGIN
    PERFORM FROM writers WHERE id = 0 FOR UPDATE SKIP LOCKED;
    IF NOT FOUND THEN
        RETURN;
    END IF;
    UPDATE writers SET session = NULL, seen_ms = now WHERE id IN (SELECT id FROM writers
        WHERE session IS NOT NULL AND NOT session_is_alive(session) FOR UPDATE SKIP LOCKED);
    gone := ARRAY(SELECT id FROM writers
        WHERE id <> 0 AND session IS NULL AND seen_ms < now - 30 * 86400000::bigint
        FOR UPDATE SKIP LOCKED);
    FOR moved IN DELETE FROM reservations WHERE writer = ANY (gone) RETURNING * LOOP
        PERFORM add_spending(0, moved.made_ms, moved.change);
    END LOOP;
    DELETE FROM writers WHERE id = ANY (gone);
    FOR moved IN
        DELETE FROM spending WHERE ctid = ANY (ARRAY(SELECT ctid FROM spending
            WHERE writer <> 0 AND day < now / 86400000 - 1 LIMIT 10000 FOR UPDATE SKIP LOCKED))
        RETURNING *
    LOOP
        PERFORM add_spending(0, moved.changed_ms, to_jsonb(moved));
    END LOOP;
    PERFORM merge_old_days(most_sums, budget_days);
    DELETE FROM model_tokens WHERE ctid = ANY (ARRAY(SELECT ctid FROM model_tokens
        WHERE (model, day) NOT IN (SELECT model, day FROM model_totals(0, most_model_days))
        FOR UPDATE SKIP LOCKED));
END $$;
