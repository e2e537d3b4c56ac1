-- The checkpoints: see checkpoint_list.h and checkpointer.h.

-- One row, about the newest checkpoint. Its lock comes before any other in a transaction.
CREATE TABLE checkpoint_head (
    number bigint NOT NULL DEFAULT 0, -- Of its row in `checkpoints`.
    bytes bigint NOT NULL DEFAULT 0, -- Of all checkpoints.
    seq bigint NOT NULL DEFAULT 0,
    hash text NOT NULL DEFAULT repeat('0', 64),
    state text NOT NULL DEFAULT 'stopped',
    is_signed boolean NOT NULL DEFAULT false,
    logs_cost bigint NOT NULL DEFAULT 0 -- The sum of log_cost over `log_checkpoints`.
);
INSERT INTO checkpoint_head DEFAULT VALUES;

-- Each log's newest entry, unless that is empty. The last four are a tip, as in history/log_tip.h.
CREATE TABLE log_checkpoints (
    name text COLLATE "C" PRIMARY KEY,
    number bigint NOT NULL, -- Of the last row in `lines` that it covers.
    bytes bigint NOT NULL,
    lines bigint NOT NULL,
    hash text NOT NULL,
    unchained_hash text NOT NULL
) WITH (fillfactor = 70);

-- The logs that a session has appended to since its last checkpoint. Lines beyond a log's entry
-- are those of another program, unless the log is here.
CREATE TABLE pending_logs (
    name text COLLATE "C" NOT NULL,
    session bigint NOT NULL,
    log bigint NOT NULL,
    PRIMARY KEY (name, session)
);

-- The sessions that may append. While there is one, no checkpoint says "stopped".
CREATE TABLE checkpoint_writers (session bigint PRIMARY KEY);

-- The saved points: see points.h.
CREATE TABLE points (
    name text COLLATE "C" PRIMARY KEY,
    log bigint NOT NULL,
    number bigint NOT NULL, -- This and `hash` are those of the last line that it stands for.
    hash text NOT NULL,
    bytes bytea NOT NULL
);

-- What a log of this size counts against history.max_mib. The constant is TB_QUOTA_FILE_COST.
CREATE FUNCTION log_cost(size bigint) RETURNS bigint LANGUAGE sql IMMUTABLE
RETURN CASE WHEN size > 0 THEN size + 4096 ELSE 0 END;

-- What the whole history counts against history.max_mib. Reads only the logs that are pending.
CREATE FUNCTION history_cost() RETURNS bigint LANGUAGE sql STABLE
RETURN (SELECT logs_cost + bytes FROM checkpoint_head)
    + (SELECT coalesce(sum(log_cost((SELECT bytes FROM logs WHERE name = pending.name))
            - log_cost((SELECT bytes FROM log_checkpoints WHERE name = pending.name))), 0)
       FROM (SELECT DISTINCT name FROM pending_logs) AS pending)
    + (SELECT coalesce(sum(length(bytes)), 0) FROM files);

-- Call this first in a transaction that adds checkpoints. Returns false if another has come first,
-- so that they have to be made again. A gap is accepted: it marks checkpoints that have gone.
CREATE FUNCTION lock_checkpoints(new_lines bytea[]) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    head checkpoint_head;
    new_head json := convert_from(new_lines[1], 'UTF8')::json -> 'head';
BEGIN
    SELECT * INTO STRICT head FROM checkpoint_head FOR UPDATE;
    IF new_head ->> 'state' = 'stopped' AND head.state <> 'stopped'
        AND EXISTS (SELECT FROM checkpoint_writers) THEN
        RETURN false;
    END IF;
    RETURN new_head IS NULL OR new_head ->> 'prev' = head.hash
        OR (new_head ->> 'seq')::bigint > head.seq + 1;
END $$;

-- Returns by how much the log's cost has changed.
CREATE FUNCTION apply_checkpoint_entry(log_name text, event text, size bigint, line_count bigint,
                                       tip_hash text, unchained text)
RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    size_before bigint := (SELECT bytes FROM log_checkpoints WHERE name = log_name);
BEGIN
    IF event IN ('erased', 'imported', 'repaired', 'reset') THEN
        DELETE FROM pending_logs WHERE name = log_name;
        DELETE FROM points WHERE name IN (log_name, log_name || '.router');
    END IF;
    IF event = 'erased' THEN
        DELETE FROM answers WHERE conversation = log_name;
    END IF;
    IF size = 0 THEN
        DELETE FROM log_checkpoints WHERE name = log_name;
    ELSE
        -- The row of the tip is missing only if another program has removed it.
        INSERT INTO log_checkpoints
        VALUES (log_name,
                greatest(line_count,
                         (SELECT number FROM lines
                          WHERE log = (SELECT id FROM logs WHERE name = log_name) AND start < size
                          ORDER BY number DESC LIMIT 1)),
                size, line_count, coalesce(tip_hash, ''), coalesce(unchained, ''))
        ON CONFLICT (name) DO UPDATE
        SET number = excluded.number, bytes = excluded.bytes, lines = excluded.lines,
            hash = excluded.hash, unchained_hash = excluded.unchained_hash;
    END IF;
    RETURN log_cost(size) - log_cost(size_before);
END $$;

-- Call this last, when the logs are as the entries say. It also removes the saved points of logs
-- that start afresh, and the answers' keys of those that are erased.
CREATE FUNCTION add_checkpoints(new_lines bytea[]) RETURNS void LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off
SET jit = off AS $$
DECLARE
    line bytea;
    checkpoint json;
    growth bigint;
BEGIN
    FOREACH line IN ARRAY new_lines LOOP
        checkpoint := convert_from(line, 'UTF8');
        SELECT coalesce(sum(apply_checkpoint_entry(log, event, bytes, lines, hash,
                                                   unchained_hash)), 0) INTO growth
        FROM json_to_recordset(checkpoint -> 'logs') AS entry (
            log text, event text, bytes bigint, lines bigint, hash text, unchained_hash text);
        INSERT INTO checkpoints
        SELECT greatest(number, (SELECT max(number) FROM checkpoints)) + 1, bytes, line
        FROM checkpoint_head;
        UPDATE checkpoint_head
        SET number = (SELECT max(number) FROM checkpoints), bytes = bytes + length(line),
            seq = (checkpoint -> 'head' ->> 'seq')::bigint,
            hash = encode(sha256(convert_to(checkpoint ->> 'head', 'UTF8')), 'hex'),
            state = checkpoint -> 'head' ->> 'state',
            is_signed = checkpoint -> 'signature' IS NOT NULL,
            logs_cost = logs_cost + growth;
    END LOOP;
END $$;

-- The newest checkpoint, and with it the entry of each of these logs, in one snapshot. There is
-- always a row. `is_current` is false for a log that has been erased or replaced.
CREATE FUNCTION read_checkpoint_head(names text[], ids bigint[])
RETURNS TABLE (head_seq bigint, head_hash text, head_state text, head_is_signed boolean,
               is_current boolean, entry_number bigint, entry_bytes bigint, entry_lines bigint,
               entry_hash text, entry_unchained_hash text)
LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off
SET jit = off AS $$
BEGIN
    RETURN QUERY
    SELECT head.seq, head.hash, head.state, head.is_signed,
        (SELECT id FROM logs WHERE name = wanted.name) = wanted.id
            OR wanted.id IN (SELECT log FROM pending_logs WHERE name = wanted.name),
        entry.number, entry.bytes, entry.lines, entry.hash, entry.unchained_hash
    FROM checkpoint_head AS head
    LEFT JOIN unnest(names, ids) WITH ORDINALITY AS wanted (name, id, number) ON true
    LEFT JOIN LATERAL (SELECT * FROM log_checkpoints WHERE name = wanted.name LIMIT 1) AS entry
        ON true
    ORDER BY wanted.number;
END $$;

-- A log worker's checkpoint, if there is one, which covers its own appends to these logs.
CREATE FUNCTION write_checkpoint(names text[], new_lines bytea[]) RETURNS boolean LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off
SET jit = off AS $$
BEGIN
    IF NOT lock_checkpoints(new_lines) THEN
        RETURN false;
    END IF;
    PERFORM add_checkpoints(new_lines);
    DELETE FROM pending_logs WHERE name = ANY (names) AND session = this_session();
    RETURN true;
END $$;

-- Makes this session a writer, or ends that. Returns whether the history is at rest: no session
-- may append, and only this one has pending logs.
CREATE FUNCTION set_checkpoint_writer(is_writer boolean) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    PERFORM FROM checkpoint_head FOR UPDATE;
    DELETE FROM checkpoint_writers WHERE session = this_session() OR NOT session_is_alive(session);
    INSERT INTO checkpoint_writers SELECT this_session() WHERE is_writer;
    RETURN NOT EXISTS (SELECT FROM checkpoint_writers)
        AND NOT EXISTS (SELECT FROM pending_logs WHERE session <> this_session());
END $$;

-- Records a log as it stands, after another program has changed it. Returns NULL if
-- lock_checkpoints refuses, and false if the log or its entry has changed since it was read.
CREATE FUNCTION accept_log(log_name text, log_id bigint, entry_number bigint, last_number bigint,
                           size bigint, last_seq bigint, last_hash text, starts_afresh boolean,
                           new_lines bytea[]) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    IF NOT lock_checkpoints(new_lines) THEN
        RETURN NULL;
    END IF;
    PERFORM FROM logs WHERE name = log_name FOR UPDATE;
    IF log_id <> coalesce((SELECT id FROM logs WHERE name = log_name), 0)
        OR last_number <> coalesce((SELECT max(number) FROM lines WHERE log = log_id), 0)
        OR entry_number <> coalesce((SELECT number FROM log_checkpoints WHERE name = log_name), 0)
    THEN
        RETURN false;
    END IF;
    UPDATE logs SET lines = last_number, bytes = size, seq = last_seq, hash = last_hash,
        changed_ms = now_ms(), was_appended_to = false
    WHERE id = log_id;
    UPDATE logs SET id = DEFAULT WHERE id = log_id AND starts_afresh;
    PERFORM add_checkpoints(new_lines);
    RETURN true;
END $$;

-- The logs that are pending at other sessions, in the order of their names, each with one of those
-- sessions that is dead. Those of live sessions are left out, unless they are asked for and have
-- lines beyond their entries.
CREATE FUNCTION list_pending_logs(after text, takes_live_ones boolean, most bigint)
RETURNS TABLE (log_name text, dead_session bigint) LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off AS $$
BEGIN
    RETURN QUERY
    SELECT name COLLATE "default", dead
    FROM (SELECT name, max(session) FILTER (WHERE NOT session_is_alive(session)) AS dead
          FROM pending_logs WHERE name > after AND session <> this_session()
          GROUP BY name) AS pending
    WHERE dead IS NOT NULL
        OR (takes_live_ones AND (SELECT lines FROM logs WHERE name = pending.name)
            > coalesce((SELECT number FROM log_checkpoints WHERE name = pending.name), 0))
    ORDER BY pending.name LIMIT most;
END $$;

CREATE FUNCTION settle_pending_logs(names text[], sessions bigint[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM FROM checkpoint_head FOR UPDATE;
    DELETE FROM pending_logs WHERE name = ANY (names) AND session = ANY (sessions);
END $$;
