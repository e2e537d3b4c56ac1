-- Logs that are no part of the history: see detached_logs.h. Their rows in `logs` have no name.
CREATE TABLE detached_logs (
    log bigint PRIMARY KEY REFERENCES logs ON DELETE CASCADE,
    owner bigint, -- The command's session. The log is to be deleted unless that is alive.
    conversation text COLLATE "C" NOT NULL -- Whose text it has, or ''.
);

-- Gives a command a session id, which lives as long as its connection. It is not a replica's, so
-- the table `sessions` does not have it.
CREATE FUNCTION begin_command(id bigint) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_advisory_lock(id), set_config('tightbeam.session', id::text, false),
        set_config('tcp_keepalives_idle', '10', false),
        set_config('tcp_keepalives_interval', '10', false),
        set_config('tcp_keepalives_count', '3', false);
END $$;

-- Adds lines to a detached log of this session, or to a new one if `its_log` is 0. Returns the
-- log, or NULL if it has been taken away. The commit that gives it a name waits for the disk.
CREATE FUNCTION add_detached_lines(its_log bigint, its_conversation text, new_lines bytea[])
RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    known logs;
BEGIN
    SET LOCAL synchronous_commit = off;
    IF its_log = 0 THEN
        INSERT INTO logs (name) VALUES (NULL) RETURNING id INTO its_log;
        INSERT INTO detached_logs VALUES (its_log, this_session(), its_conversation);
    END IF;
    PERFORM FROM detached_logs WHERE log = its_log AND owner = this_session() FOR UPDATE;
    IF NOT FOUND THEN
        RETURN NULL;
    END IF;
    SELECT * INTO known FROM logs WHERE id = its_log;
    INSERT INTO lines
    SELECT its_log, known.lines + number,
        known.bytes + sum(length(line)) OVER (ORDER BY number) - length(line), line
    FROM unnest(new_lines) WITH ORDINALITY AS given (line, number);
    UPDATE logs SET lines = lines + cardinality(new_lines),
        bytes = bytes + (SELECT coalesce(sum(length(line)), 0) FROM unnest(new_lines) AS line)
    WHERE id = its_log;
    RETURN its_log;
END $$;

-- Whether this session still has all of these, which it then keeps until the commit.
CREATE FUNCTION lock_detached_logs(ids bigint[]) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    RETURN cardinality(ids) = (SELECT count(*) FROM (
        SELECT FROM detached_logs WHERE log = ANY (ids) AND owner = this_session()
        ORDER BY log FOR UPDATE) AS owned);
END $$;

CREATE FUNCTION attach_log(its_log bigint, its_name text, last_seq bigint, last_hash text)
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM detached_logs WHERE log = its_log;
    UPDATE logs SET name = its_name, seq = last_seq, hash = last_hash, changed_ms = now_ms()
    WHERE id = its_log;
    INSERT INTO unindexed_changes (log) VALUES (its_log);
END $$;

-- Moves a detached log's bytes to the end of a file.
CREATE FUNCTION attach_to_file(its_log bigint, file text) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    size bigint := (SELECT position + length(bytes) FROM files WHERE name = file
                    ORDER BY position DESC LIMIT 1);
BEGIN
    DELETE FROM files WHERE name = file AND bytes = '';
    INSERT INTO files SELECT file, coalesce(size, 0) + start, bytes FROM lines WHERE log = its_log;
    INSERT INTO files SELECT file, 0, '' WHERE NOT EXISTS (SELECT FROM files WHERE name = file);
    DELETE FROM logs WHERE id = its_log;
END $$;

CREATE FUNCTION detach_log(its_name text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    WITH detached AS (UPDATE logs SET name = NULL WHERE name = its_name RETURNING id)
    INSERT INTO detached_logs SELECT id, NULL, '' FROM detached;
    PERFORM notify_replicas('detached', '');
END $$;

-- Deletes about 16 MiB or 10,000 lines of the logs that have no live owner. Returns false if there
-- were none. With `waits` false, it passes over those that another statement is deleting.
CREATE FUNCTION delete_detached_lines(waits boolean) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    doomed bigint;
    line record;
    room bigint := 16 << 20;
    last_number bigint;
BEGIN
    FOR doomed IN
        SELECT log FROM detached_logs WHERE NOT session_is_alive(owner) ORDER BY log LIMIT 64
    LOOP
        IF waits THEN
            PERFORM FROM detached_logs WHERE log = doomed FOR UPDATE;
        ELSE
            PERFORM FROM detached_logs WHERE log = doomed FOR UPDATE SKIP LOCKED;
        END IF;
        IF NOT FOUND THEN
            room := room - waits::integer;
            CONTINUE;
        END IF;
        IF index_is_whole() THEN
            DELETE FROM index_items
            WHERE id = ANY (ARRAY(SELECT id FROM index_items WHERE log = doomed LIMIT 10000));
            IF EXISTS (SELECT FROM index_items WHERE log = doomed) THEN
                RETURN true;
            END IF;
            DELETE FROM index_logs WHERE id = doomed;
        END IF;
        FOR line IN
            SELECT number, length(bytes) AS size FROM lines WHERE log = doomed ORDER BY number
        LOOP
            last_number := line.number;
            room := room - line.size - 1600;
            EXIT WHEN room <= 0;
        END LOOP;
        IF room <= 0 THEN
            DELETE FROM lines WHERE log = doomed AND number <= last_number;
            RETURN true;
        END IF;
        DELETE FROM logs WHERE id = doomed;
        room := room - 1;
    END LOOP;
    RETURN room < 16 << 20;
END $$;
