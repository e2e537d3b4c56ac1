-- What clients and models have spent. See limits.h.
--
-- Amounts are numeric, so that no sum overflows. Days are in UTC, since 1970, by the clock of the
-- replica that spent.

-- A writer is a replica's server, from its start to its end. It may outlast many sessions.
CREATE TABLE writers (
    id bigint PRIMARY KEY,
    session bigint, -- Its latest, or NULL once that is known to be dead.
    last_change bigint NOT NULL DEFAULT 0, -- A change with a number up to this is a repeat.
    revision bigint NOT NULL DEFAULT 0, -- Grows with each write.
    seen_ms bigint NOT NULL DEFAULT now_ms()
) WITH (fillfactor = 20);

-- Writer 0 has the sums of imports, and those of all writers for days that are over.
INSERT INTO writers (id) VALUES (0);

CREATE VIEW live_writers AS
SELECT id FROM writers WHERE session IS NOT NULL AND session_is_alive(session);

-- Each writer adds to rows of its own, so that replicas do not wait for each other.
CREATE TABLE spending (
    client text COLLATE "C" NOT NULL,
    day bigint NOT NULL,
    model text COLLATE "C" NOT NULL,
    origin numeric NOT NULL DEFAULT 0, -- The history from which it was imported, or 0.
    writer bigint NOT NULL,
    changed_ms bigint NOT NULL,
    attempts numeric NOT NULL,
    unpriced_attempts numeric NOT NULL,
    input_tokens numeric NOT NULL,
    output_tokens numeric NOT NULL,
    cached_input_tokens numeric NOT NULL,
    cache_write_input_tokens numeric NOT NULL,
    estimated_tokens numeric NOT NULL,
    cost_nano_usd numeric NOT NULL,
    estimated_nano_usd numeric NOT NULL,
    PRIMARY KEY (client, day, model, origin, writer)
) WITH (fillfactor = 50);
CREATE INDEX ON spending (day);

-- The worst cases of attempts that have not settled. While its writer has no live session, a
-- reservation is "abandoned", and counts as spent. The writer can still come back and settle it.
CREATE TABLE reservations (
    writer bigint NOT NULL,
    number bigint NOT NULL,
    client text COLLATE "C" NOT NULL,
    day bigint NOT NULL,
    tokens numeric NOT NULL,
    cost_nano_usd numeric NOT NULL,
    change jsonb NOT NULL,
    made_ms bigint NOT NULL DEFAULT now_ms(),
    PRIMARY KEY (writer, number)
);
CREATE INDEX ON reservations (client);

-- What each writer has spent of a model's daily_tokens. The model's total is the sum.
CREATE TABLE model_tokens (
    model text COLLATE "C" NOT NULL,
    day bigint NOT NULL,
    writer bigint NOT NULL,
    tokens numeric NOT NULL,
    PRIMARY KEY (model, day, writer)
) WITH (fillfactor = 20);

-- Everything that a budget counts.
CREATE VIEW budget_items AS
SELECT client, day, 'spent' AS kind, writer, changed_ms,
    input_tokens + output_tokens + estimated_tokens AS tokens, cost_nano_usd
FROM spending
UNION ALL
SELECT client, day,
    CASE WHEN writer IN (SELECT id FROM live_writers) THEN 'reserved' ELSE 'abandoned' END,
    writer, made_ms, tokens, cost_nano_usd
FROM reservations;

-- `amounts` has the members of a line of spending.jsonl, with the day as a number.
CREATE FUNCTION add_spending(its_writer bigint, at_ms bigint, amounts jsonb)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    given spending := jsonb_populate_record(NULL::spending, amounts);
BEGIN
    IF num_nonnulls(given.attempts, given.unpriced_attempts, given.input_tokens,
        given.output_tokens, given.cached_input_tokens, given.cache_write_input_tokens,
        given.estimated_tokens, given.cost_nano_usd, given.estimated_nano_usd) = 0 THEN
        RETURN;
    END IF;
    INSERT INTO spending AS old
    VALUES (given.client, given.day, given.model, coalesce(given.origin, 0), its_writer, at_ms,
        coalesce(given.attempts, 0), coalesce(given.unpriced_attempts, 0),
        coalesce(given.input_tokens, 0), coalesce(given.output_tokens, 0),
        coalesce(given.cached_input_tokens, 0), coalesce(given.cache_write_input_tokens, 0),
        coalesce(given.estimated_tokens, 0), coalesce(given.cost_nano_usd, 0),
        coalesce(given.estimated_nano_usd, 0))
    ON CONFLICT (client, day, model, origin, writer) DO UPDATE SET
        changed_ms = greatest(old.changed_ms, excluded.changed_ms),
        attempts = old.attempts + excluded.attempts,
        unpriced_attempts = old.unpriced_attempts + excluded.unpriced_attempts,
        input_tokens = old.input_tokens + excluded.input_tokens,
        output_tokens = old.output_tokens + excluded.output_tokens,
        cached_input_tokens = old.cached_input_tokens + excluded.cached_input_tokens,
        cache_write_input_tokens = old.cache_write_input_tokens + excluded.cache_write_input_tokens,
        estimated_tokens = old.estimated_tokens + excluded.estimated_tokens,
        cost_nano_usd = old.cost_nano_usd + excluded.cost_nano_usd,
        estimated_nano_usd = old.estimated_nano_usd + excluded.estimated_nano_usd;
END $$;

-- Stores the reservation if the budgets that it names can take it. The client must be locked. What
-- counts for today and for this month is as in tb_account_stats (policy/account.c).
CREATE FUNCTION reserve(its_writer bigint, wanted jsonb) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    its_client text COLLATE "C" := wanted->>'client';
    today bigint := wanted->'day';
    need_tokens numeric := coalesce((wanted->'estimated_tokens')::numeric, 0);
    need_cost numeric := coalesce((wanted->'cost_nano_usd')::numeric, 0);
    epoch CONSTANT date := '1970-01-01';
    month timestamp := date_trunc('month', (epoch + today::integer)::timestamp);
    month_end bigint := (month + interval '1 month')::date - epoch;
    first_day bigint := CASE WHEN wanted ? 'monthly_cost' THEN month::date - epoch ELSE today END;
    recent_ms bigint := now_ms() - 86400000;
    passes_a_budget boolean;
BEGIN
    SELECT
        coalesce(sum(tokens) FILTER (WHERE is_todays), 0) + need_tokens
            > (wanted->'daily_tokens')::numeric
        OR coalesce(sum(cost_nano_usd) FILTER (WHERE is_todays), 0) + need_cost
            > (wanted->'daily_cost')::numeric
        OR coalesce(sum(cost_nano_usd) FILTER (WHERE is_todays OR day < month_end), 0) + need_cost
            > (wanted->'monthly_cost')::numeric
    INTO passes_a_budget
    FROM (SELECT day, tokens, cost_nano_usd, kind = 'reserved'
            OR day >= today AND (day <= today + 1 OR changed_ms > recent_ms) AS is_todays
        FROM budget_items
        WHERE client = its_client AND (kind = 'reserved' OR day >= first_day)) AS items;
    IF passes_a_budget IS NOT TRUE THEN
        INSERT INTO reservations (writer, number, client, day, tokens, cost_nano_usd, change)
        VALUES (its_writer, (wanted->'number')::bigint, its_client, today, need_tokens, need_cost,
            wanted);
    END IF;
END $$;

-- Applies the changes after `applied`. Returns the numbers of the reservations that are not held.
CREATE FUNCTION apply_changes(its_writer bigint, applied bigint, changes jsonb)
RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
    item jsonb;
    its_number bigint;
    refused jsonb := '[]';
BEGIN
    FOR i IN 0 .. jsonb_array_length(changes) - 1 LOOP
        item := changes->i;
        its_number := item->'number';
        IF item ? 'reserves' THEN
            IF its_number > applied THEN
                PERFORM reserve(its_writer, item);
            END IF;
            IF NOT EXISTS (SELECT FROM reservations
                WHERE writer = its_writer AND number = its_number) THEN
                refused := refused || to_jsonb(its_number);
            END IF;
        ELSIF its_number > applied THEN
            IF item ? 'settles' THEN
                DELETE FROM reservations
                WHERE writer = its_writer AND number = (item->'settles')::bigint;
            END IF;
            PERFORM add_spending(its_writer, now_ms(), item);
        END IF;
    END LOOP;
    RETURN refused;
END $$;

-- The other replicas are told at once when a model has spent its daily_tokens.
CREATE FUNCTION count_model_tokens(its_writer bigint, totals jsonb)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    item jsonb;
BEGIN
    FOR i IN 0 .. jsonb_array_length(totals) - 1 LOOP
        item := totals->i;
        INSERT INTO model_tokens AS old
        VALUES (item->>'model', (item->'day')::bigint, its_writer, (item->'tokens')::numeric)
        ON CONFLICT (model, day, writer) DO UPDATE
        SET tokens = greatest(old.tokens, excluded.tokens);
        IF item ? 'daily_tokens' THEN
            PERFORM notify_replicas('spending', 'today') FROM model_tokens
            WHERE model = item->>'model' AND day = (item->'day')::bigint
            HAVING sum(tokens) >= (item->'daily_tokens')::numeric;
        END IF;
    END LOOP;
END $$;

-- Ties the writer to this session. A session serves one writer at a time, so any other has ended.
CREATE FUNCTION attach_writer(its_writer bigint) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO writers (id, session) VALUES (its_writer, this_session())
    ON CONFLICT (id) DO UPDATE SET session = excluded.session, seen_ms = excluded.seen_ms;
    UPDATE writers SET session = NULL WHERE id <> its_writer AND session = this_session();
END $$;

-- The totals of each model's latest days, as budgets.jsonl keeps them.
CREATE FUNCTION model_totals(asking_writer bigint, most_days bigint)
RETURNS TABLE (model text, day bigint, tokens numeric, others_tokens numeric)
LANGUAGE sql STABLE AS $$
    SELECT model, day, tokens, others_tokens FROM (
        SELECT model, day, sum(tokens) AS tokens,
            coalesce(sum(tokens) FILTER (WHERE writer <> asking_writer), 0) AS others_tokens,
            rank() OVER (PARTITION BY model ORDER BY day DESC) AS age
        FROM model_tokens GROUP BY model, day) AS days
    WHERE age <= most_days
$$;

-- What a server needs to know of the others. The first row has the kind 'version', with the
-- writer's last change as its day. If that version is `known_version`, no other row follows.
CREATE FUNCTION shared_totals(its_writer bigint, since bigint, only_client text,
    known_version text, most_days bigint, most_model_days bigint)
RETURNS TABLE (kind text, name text, day bigint, tokens bigint, cost bigint, recent_for_ms bigint)
LANGUAGE plpgsql SET plan_cache_mode = force_custom_plan AS $$
DECLARE
    most CONSTANT numeric := 9223372036854775807;
    version text;
BEGIN
    IF NOT EXISTS (SELECT FROM writers WHERE id = its_writer AND session = this_session()) THEN
        PERFORM attach_writer(its_writer);
    END IF;
    SELECT md5(since || string_agg(concat(' ', id, ':', revision, session_is_alive(session)), ''
        ORDER BY id))
    INTO version FROM writers WHERE id <> its_writer;
    RETURN QUERY SELECT 'version', version, last_change, 0::bigint, 0::bigint, 0::bigint
    FROM writers WHERE id = its_writer;
    IF version = known_version THEN
        RETURN;
    END IF;
    RETURN QUERY
    SELECT sums.kind, sums.client COLLATE "default", sums.day, least(sums.tokens, most)::bigint,
        least(sums.cost, most)::bigint, greatest(sums.changed_ms + 86400000 - now_ms(), 0)
    FROM (SELECT items.kind, items.client, items.day, sum(items.tokens) AS tokens,
            sum(items.cost_nano_usd) AS cost, max(items.changed_ms) AS changed_ms,
            dense_rank() OVER (PARTITION BY items.client ORDER BY items.day DESC) AS age
        FROM budget_items AS items
        WHERE (only_client IS NULL OR items.client = only_client)
            AND (items.kind <> 'spent' OR items.day >= since)
            AND (items.kind = 'spent' OR items.writer <> its_writer)
        GROUP BY 1, 2, 3) AS sums
    WHERE sums.age <= most_days ORDER BY sums.day DESC;
    RETURN QUERY
    SELECT 'model', totals.model, totals.day, least(totals.others_tokens, most)::bigint,
        0::bigint, 0::bigint
    FROM model_totals(its_writer, most_model_days) AS totals
    WHERE only_client IS NULL AND totals.others_tokens > 0 ORDER BY totals.day;
END $$;

-- Adds what an import brings. Returns false, and adds nothing, if another import has come since
-- writer 0 had the revision `read_revision`.
CREATE FUNCTION import_spending(read_revision bigint, increases jsonb)
RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    UPDATE writers SET revision = revision + 1 WHERE id = 0 AND revision = read_revision;
    IF NOT FOUND THEN
        RETURN false;
    END IF;
    PERFORM add_spending(0, 0, item) FROM jsonb_array_elements(increases) AS item;
    PERFORM notify_replicas('spending', 'all');
    RETURN true;
END $$;

-- Of the two totals for a model and a day, the larger counts.
CREATE FUNCTION import_model_tokens(totals jsonb) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    UPDATE writers SET revision = revision + 1 WHERE id = 0;
    INSERT INTO model_tokens AS old
    SELECT theirs.model, theirs.day, 0, theirs.tokens - ours.tokens
    FROM jsonb_to_recordset(totals) AS theirs (model text, day bigint, tokens numeric),
        LATERAL (SELECT coalesce(sum(tokens), 0) AS tokens FROM model_tokens
            WHERE model = theirs.model AND day = theirs.day) AS ours
    WHERE theirs.tokens > ours.tokens
    ON CONFLICT (model, day, writer) DO UPDATE SET tokens = old.tokens + excluded.tokens;
    PERFORM notify_replicas('spending', 'today');
END $$;
