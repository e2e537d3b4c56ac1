-- The index of the history (query/index_db.h). It is derived from `lines`: whatever is deleted,
-- truncated or dropped of index_logs is built again, as is the whole index if any of its tables is
-- dropped. The rows of a log go with that log, through the foreign keys.

-- A row for each change of a log that the index has not read yet. Rows are only added and deleted,
-- so an append never waits for an indexer. The changes of one log have rising numbers.
CREATE TABLE unindexed_changes (
    log bigint NOT NULL,
    number bigint GENERATED ALWAYS AS IDENTITY,
    PRIMARY KEY (log, number)
);

CREATE FUNCTION note_unindexed_change() RETURNS trigger LANGUAGE plpgsql
SET search_path FROM CURRENT AS $$
BEGIN
    IF TG_OP = 'TRUNCATE' THEN
        INSERT INTO unindexed_changes (log) SELECT id FROM logs;
    ELSE
        INSERT INTO unindexed_changes (log) VALUES (coalesce(NEW.id, OLD.id));
    END IF;
    RETURN NULL;
END $$;

CREATE TRIGGER added AFTER INSERT ON logs
FOR EACH ROW WHEN (NEW.lines > 0) EXECUTE FUNCTION note_unindexed_change();
CREATE TRIGGER grown AFTER UPDATE OF id, lines ON logs
FOR EACH ROW WHEN (NEW.id <> OLD.id OR NEW.lines <> OLD.lines)
EXECUTE FUNCTION note_unindexed_change();

-- A log that gets a new id is read again from its start.
CREATE FUNCTION unindex_log() RETURNS trigger LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    IF to_regclass('index_logs') IS NOT NULL THEN
        DELETE FROM index_logs WHERE id = OLD.id;
    END IF;
    RETURN NEW;
END $$;

CREATE TRIGGER renewed BEFORE UPDATE OF id ON logs FOR EACH ROW EXECUTE FUNCTION unindex_log();

-- One row: which process indexes while nobody asks for anything, so that the others need not. A
-- process that has a request to answer takes no notice of it.
CREATE TABLE background_indexer (id bigint NOT NULL, until_ms bigint NOT NULL);
INSERT INTO background_indexer VALUES (0, 0);

-- What agents and models wrote is bytea, so that the database's encoding and locale do not matter.
-- Dropping a foreign key locks `logs`, and appends would queue up behind a long wait for that.
CREATE FUNCTION index_create() RETURNS void LANGUAGE plpgsql
SET lock_timeout = '200ms' SET client_min_messages = warning AS $$
BEGIN
    DROP TABLE IF EXISTS index_items, index_keys, index_failures, index_logs;

    CREATE TABLE index_logs (
        id bigint PRIMARY KEY REFERENCES logs ON DELETE CASCADE,
        name text COLLATE "C" NOT NULL UNIQUE,
        client text COLLATE "C" NOT NULL GENERATED ALWAYS AS (
            CASE WHEN name LIKE '%/%' THEN split_part(name, '/', 1) ELSE 'default' END) STORED,
        is_listed boolean NOT NULL GENERATED ALWAYS AS (
            lines > 0 AND name NOT LIKE '%.router') STORED,
        lines bigint NOT NULL DEFAULT 0, -- The number of the last line that was read.
        bytes bigint NOT NULL DEFAULT 0,
        turns bigint NOT NULL DEFAULT 0,
        failed_turns bigint NOT NULL DEFAULT 0,
        cost bigint NOT NULL DEFAULT 0,
        first_used bigint NOT NULL DEFAULT 0,
        last_used bigint NOT NULL DEFAULT 0,
        bad_lines bigint NOT NULL DEFAULT 0,
        first_words bytea,
        model bytea NOT NULL DEFAULT '', -- The latest.
        models bigint[] NOT NULL DEFAULT '{}' -- A hash of each one's name.
    );
    CREATE INDEX ON index_logs (last_used, id) WHERE is_listed;
    CREATE INDEX ON index_logs (client, last_used, id) WHERE is_listed;
    CREATE INDEX ON index_logs (last_used, id) WHERE is_listed AND failed_turns > 0;
    CREATE INDEX ON index_logs USING gin (models) WITH (gin_pending_list_limit = 64);
    CREATE INDEX ON index_logs (name) WHERE bad_lines > 0;
    CREATE TRIGGER deleted AFTER DELETE ON index_logs
    FOR EACH ROW EXECUTE FUNCTION note_unindexed_change();
    CREATE TRIGGER truncated AFTER TRUNCATE ON index_logs EXECUTE FUNCTION note_unindexed_change();

    -- query/index_terms.h says what `words` and `terms` are.
    CREATE TABLE index_items (
        id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
        log bigint NOT NULL REFERENCES index_logs ON DELETE CASCADE,
        line bigint NOT NULL,
        ordinal bigint NOT NULL,
        turn bigint NOT NULL,
        time_ms bigint NOT NULL,
        kind bigint NOT NULL,
        tool bytea NOT NULL,
        words bytea NOT NULL,
        terms integer[] NOT NULL
    );
    CREATE INDEX ON index_items (log);
    CREATE INDEX ON index_items (time_ms, id);
    CREATE INDEX ON index_items USING gin (terms) WITH (gin_pending_list_limit = 512);
    ALTER TABLE index_items ALTER words SET STATISTICS 0, ALTER terms SET STATISTICS 0;

    CREATE TABLE index_keys (
        log bigint NOT NULL REFERENCES index_logs ON DELETE CASCADE,
        key bigint NOT NULL,
        kind bigint NOT NULL,
        is_carried boolean NOT NULL,
        tool bytea NOT NULL,
        PRIMARY KEY (log, key)
    );
    CREATE INDEX ON index_keys (key) WHERE is_carried;

    CREATE TABLE index_failures (
        id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
        log bigint NOT NULL REFERENCES index_logs ON DELETE CASCADE,
        client text COLLATE "C" NOT NULL,
        turn bigint NOT NULL,
        code bigint NOT NULL,
        time_ms bigint NOT NULL,
        model bytea NOT NULL,
        kind bytea NOT NULL,
        message bytea NOT NULL
    );
    CREATE INDEX ON index_failures (log);
    CREATE INDEX ON index_failures (time_ms, id);
    CREATE INDEX ON index_failures (client, time_ms, id);

    INSERT INTO unindexed_changes (log) SELECT id FROM logs;
END $$;
SELECT index_create();

-- ---- Filling it ----

CREATE FUNCTION index_is_whole() RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    RETURN num_nulls(to_regclass('index_logs'), to_regclass('index_items'),
                     to_regclass('index_keys'), to_regclass('index_failures')) = 0;
END $$;

-- Chooses the logs that are to be read next, the newest first, and gives each a row in index_logs
-- unless it is locked. `indexer` is 0 for a request. Any other gets none while another's time runs.
CREATE FUNCTION index_choose(indexer bigint, lease_ms bigint, most bigint)
RETURNS bigint[] LANGUAGE plpgsql SET enable_seqscan = off SET jit = off AS $$
DECLARE
    chosen bigint[];
BEGIN
    PERFORM set_config('synchronous_commit', 'off', true);
    IF NOT index_is_whole() THEN
        PERFORM FROM background_indexer FOR UPDATE;
        IF NOT index_is_whole() THEN
            PERFORM index_create();
        END IF;
    END IF;
    chosen := ARRAY(SELECT DISTINCT log FROM unindexed_changes ORDER BY log DESC LIMIT most);
    IF chosen = '{}' THEN
        RETURN chosen;
    END IF;
    IF indexer <> 0 THEN
        UPDATE background_indexer SET id = indexer, until_ms = now_ms() + lease_ms
        WHERE id = indexer OR until_ms NOT BETWEEN now_ms() AND now_ms() + lease_ms;
        IF NOT FOUND THEN
            RETURN '{}';
        END IF;
    END IF;
    DELETE FROM unindexed_changes WHERE (log, number) IN (
        SELECT log, number FROM unindexed_changes
        WHERE log = ANY (ARRAY(SELECT unnest(chosen) EXCEPT
                              SELECT id FROM logs WHERE id = ANY (chosen) AND name IS NOT NULL))
        FOR UPDATE SKIP LOCKED);
    INSERT INTO index_logs (id, name)
    SELECT id, name FROM logs
    WHERE id = ANY (chosen) AND name IS NOT NULL
        AND NOT EXISTS (SELECT FROM index_logs WHERE index_logs.id = logs.id)
    ORDER BY id FOR KEY SHARE SKIP LOCKED
    ON CONFLICT DO NOTHING;
    RETURN chosen;
END $$;

-- The lines of each log after its `known` ones, until they have `budget` bytes. A row without a
-- number follows the last line of a log. A line that is longer than `longest` has no bytes.
CREATE FUNCTION index_new_lines(ids bigint[], known bigint[], budget bigint, longest bigint)
RETURNS TABLE (place integer, line bigint, content bytea) LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_sort = off SET jit = off AS $$
BEGIN
    FOR i IN 1 .. cardinality(ids) LOOP
        place := i - 1;
        FOR line, content IN
            SELECT number, CASE WHEN octet_length(bytes) <= longest THEN bytes END
            FROM lines WHERE log = ids[i] AND number > known[i] ORDER BY number
        LOOP
            IF budget <= 0 THEN
                RETURN;
            END IF;
            budget := budget - coalesce(octet_length(content), 1);
            RETURN NEXT;
        END LOOP;
        line := NULL;
        content := NULL;
        RETURN NEXT;
    END LOOP;
END $$;

-- Stores what was read of each log, unless another process has read on in it meanwhile, or is
-- storing or erasing it now. That is why each line is indexed once. `log_changes` has the last
-- change that was read to its end, or 0. Returns the number of logs that it has stored.
CREATE FUNCTION index_store(
    log_ids bigint[], log_known bigint[], log_changes bigint[], log_lines bigint[],
    log_turns bigint[], log_failed_turns bigint[], log_costs bigint[], log_first_used bigint[],
    log_last_used bigint[], log_bad_lines bigint[], log_first_words bytea[], log_model bytea[],
    model_logs bigint[], model_hashes bigint[],
    key_logs bigint[], key_values bigint[], key_kinds bigint[], key_carried boolean[],
    key_tools bytea[],
    item_logs bigint[], item_lines bigint[], item_ordinals bigint[], item_turns bigint[],
    item_times bigint[], item_kinds bigint[], item_tools bytea[], item_words bytea[],
    item_terms text[],
    failure_logs bigint[], failure_turns bigint[], failure_codes bigint[], failure_times bigint[],
    failure_models bytea[], failure_kinds bytea[], failure_messages bytea[])
RETURNS integer LANGUAGE plpgsql
SET enable_seqscan = off SET enable_hashjoin = off SET enable_mergejoin = off SET jit = off
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    stored bigint[];
BEGIN
    PERFORM set_config('synchronous_commit', 'off', true);
    stored := ARRAY(
        SELECT id FROM index_logs
        WHERE id = ANY (log_ids) AND lines = log_known[array_position(log_ids, id)]
        FOR NO KEY UPDATE SKIP LOCKED);

    UPDATE index_logs AS old
    SET (lines, turns, failed_turns, cost, first_used, last_used, bad_lines, model) =
        (new.lines, new.turns, new.failed_turns, new.cost, new.first_used, new.last_used,
         new.bad_lines, new.model),
        bytes = (SELECT bytes FROM logs WHERE id = new.id),
        first_words = coalesce(old.first_words, new.first_words),
        models = ARRAY(SELECT unnest(old.models) UNION
                       SELECT hash FROM unnest(model_logs, model_hashes) AS m (log, hash)
                       WHERE m.log = new.id)
    FROM unnest(log_ids, log_lines, log_turns, log_failed_turns, log_costs, log_first_used,
                log_last_used, log_bad_lines, log_first_words, log_model)
        AS new (id, lines, turns, failed_turns, cost, first_used, last_used, bad_lines,
                first_words, model)
    WHERE old.id = new.id AND new.id = ANY (stored);

    INSERT INTO index_keys AS old (log, key, kind, is_carried, tool)
    SELECT * FROM unnest(key_logs, key_values, key_kinds, key_carried, key_tools) AS new (log)
    WHERE log = ANY (stored)
    ON CONFLICT (log, key) DO UPDATE
    SET kind = excluded.kind, tool = excluded.tool,
        is_carried = old.is_carried OR excluded.is_carried;

    INSERT INTO index_items (log, line, ordinal, turn, time_ms, kind, tool, words, terms)
    SELECT log, line, ordinal, turn, time_ms, kind, tool, words, terms::integer[]
    FROM unnest(item_logs, item_lines, item_ordinals, item_turns, item_times, item_kinds,
                item_tools, item_words, item_terms)
        AS new (log, line, ordinal, turn, time_ms, kind, tool, words, terms)
    WHERE log = ANY (stored);

    INSERT INTO index_failures (log, turn, code, time_ms, model, kind, message, client)
    SELECT *, (SELECT client FROM index_logs WHERE id = new.log)
    FROM unnest(failure_logs, failure_turns, failure_codes, failure_times, failure_models,
                failure_kinds, failure_messages) AS new (log)
    WHERE log = ANY (stored);

    DELETE FROM unindexed_changes
    WHERE log = ANY (stored) AND number <= log_changes[array_position(log_ids, log)];
    RETURN cardinality(stored);
END $$;
