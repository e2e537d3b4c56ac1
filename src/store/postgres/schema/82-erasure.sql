-- Erasure and retention: see eraser.h, erasures.h and retention.h.

-- The erasures that commands have begun.
CREATE TABLE erasures (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    conversation text COLLATE "C" NOT NULL,
    owner bigint NOT NULL, -- The command's session.
    expires_ms bigint NOT NULL
);

-- The sessions whose replicas have stopped the conversation's work, and take no turn in it.
CREATE TABLE erasure_pauses (
    erasure bigint NOT NULL,
    session bigint NOT NULL,
    was_in_use boolean NOT NULL,
    PRIMARY KEY (erasure, session)
);

CREATE VIEW open_erasures AS
SELECT id, conversation FROM erasures WHERE session_is_alive(owner) AND expires_ms > now_ms();

CREATE FUNCTION begin_erasure(its_conversation text, time_limit_ms bigint) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    new_id bigint;
BEGIN
    DELETE FROM erasures WHERE NOT session_is_alive(owner);
    DELETE FROM erasure_pauses WHERE NOT session_is_alive(session);
    INSERT INTO erasures (conversation, owner, expires_ms)
    VALUES (its_conversation, this_session(), now_ms() + time_limit_ms) RETURNING id INTO new_id;
    PERFORM notify_replicas('erasure', '');
    RETURN new_id;
END $$;

CREATE FUNCTION end_erasure(its_id bigint) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM erasures WHERE id = its_id;
    PERFORM notify_replicas('erasure', '');
END $$;

-- Whether the history has anything of that log, or expects to.
CREATE FUNCTION log_is_known(its_name text) RETURNS boolean LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM logs WHERE name = its_name)
    OR EXISTS (SELECT FROM log_checkpoints WHERE name = its_name)
    OR EXISTS (SELECT FROM pending_logs WHERE name = its_name);

-- Takes the conversations' logs out of the history, and deletes all else that it has of them.
-- `recorded` names the logs that the checkpoints have an entry for. Retention gives `versions`.
-- Returns false, and changes nothing, if those two no longer fit, or retention meets a turn.
CREATE FUNCTION erase_conversations(conversations text[], versions text[], recorded text[],
                                    file_names text[], new_lines bytea[])
RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    IF NOT lock_checkpoints(new_lines) THEN
        RETURN NULL;
    END IF;
    PERFORM lock_conversations(conversations);
    IF EXISTS (
        SELECT FROM unnest(conversations, versions) AS given (name, version)
        WHERE (log_is_known(name || '.router') AND name || '.router' <> ALL (recorded))
            OR (version IS NOT NULL AND (
                log_version(name) IS DISTINCT FROM version
                OR EXISTS (SELECT FROM holds
                           WHERE conversation = name AND session_is_alive(session))))
    ) THEN
        RETURN false;
    END IF;
    PERFORM detach_log(name) FROM unnest(recorded) AS name;
    UPDATE detached_logs SET owner = NULL WHERE conversation = ANY (conversations);
    DELETE FROM files WHERE name = ANY (file_names);
    DELETE FROM holds WHERE conversation = ANY (conversations) AND NOT session_is_alive(session);
    DELETE FROM imported_state_files WHERE name = 'inbox.jsonl';
    PERFORM add_checkpoints(new_lines);
    IF versions <> '{}' THEN
        PERFORM notify_replicas('erased_idle', array_to_string(conversations, E'\n'));
    END IF;
    RETURN true;
END $$;

-- Returns false, and changes nothing, unless the file has `old_bytes`.
CREATE FUNCTION replace_file(file text, old_bytes bytea, new_bytes bytea) RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_advisory_xact_lock('files'::regclass::integer, 0);
    IF old_bytes IS DISTINCT FROM
        (SELECT string_agg(bytes, '' ORDER BY position) FROM files WHERE name = file) THEN
        RETURN false;
    END IF;
    DELETE FROM files WHERE name = file;
    INSERT INTO files VALUES (file, 0, new_bytes);
    RETURN true;
END $$;

-- What retention.json is for a history in files. It has at most one row.
CREATE TABLE retention_clock (
    is_the_row boolean PRIMARY KEY DEFAULT true CHECK (is_the_row),
    clock text NOT NULL
);

-- What retention needs to know of each conversation. `appended_ms` is by the database's clock, and
-- is 0 if no replica has appended to the log since it was imported or repaired.
CREATE VIEW last_uses AS
SELECT name, log_version(name) AS version,
    CASE WHEN was_appended_to THEN changed_ms ELSE 0 END AS appended_ms,
    (SELECT substr(bytes, 1, 64) FROM lines
     WHERE log = logs.id AND (length(bytes) > 64 OR btrim(bytes, '\x20090d0a'::bytea) <> '')
     ORDER BY number DESC LIMIT 1) AS line_start
FROM logs WHERE name NOT LIKE '%.router';
