-- Sessions: see session.h. A row may outlast its session, so ask session_is_alive.
CREATE TABLE sessions (
    id bigint PRIMARY KEY,
    replica text COLLATE "C" NOT NULL,
    server bigint, -- The number of the replica's server: see store/marks.h.
    began_ms bigint NOT NULL DEFAULT now_ms()
);

-- NULL on a connection that is not a log worker's.
CREATE FUNCTION this_session() RETURNS bigint LANGUAGE sql STABLE
RETURN nullif(current_setting('tightbeam.session', true), '')::bigint;

-- False for NULL. A session that is dead never comes back. A session can always take its own lock,
-- so it is asked for separately.
CREATE FUNCTION session_is_alive(id bigint) RETURNS boolean LANGUAGE sql VOLATILE
RETURN CASE
    WHEN id IS NULL THEN false
    WHEN id = this_session() THEN true
    ELSE NOT pg_try_advisory_xact_lock_shared(id)
END;

-- Channels belong to the whole database, and another schema may hold another history.
CREATE FUNCTION notification_channel() RETURNS text LANGUAGE sql STABLE
RETURN 'tightbeam_' || 'sessions'::regclass::oid;

-- Reaches the observers of `topic` at all replicas, at the commit. `topic` has no space, and
-- `detail` has less than 7,000 bytes.
CREATE FUNCTION notify_replicas(topic text, detail text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_notify(notification_channel(), topic || ' ' || detail);
END $$;

-- The server process of each live session.
CREATE VIEW session_processes AS
SELECT sessions.id, sessions.replica, locks.pid
FROM sessions JOIN pg_locks AS locks
    ON locks.locktype = 'advisory' AND locks.mode = 'ExclusiveLock' AND locks.granted
    -- A restored copy of the database has the same ids, and may be on the same server.
    AND locks.database = (SELECT oid FROM pg_database WHERE datname = current_database())
    AND locks.objsubid = 1 AND (locks.classid::bigint << 32 | locks.objid::bigint) = sessions.id;

-- Returns false, and begins nothing, while an earlier session of the replica is still ending.
CREATE FUNCTION begin_session(new_id bigint, its_replica text, timeout_ms bigint)
RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    BEGIN
        PERFORM pg_terminate_backend(pid, timeout_ms / 2)
        FROM session_processes WHERE replica = its_replica;
    EXCEPTION WHEN insufficient_privilege THEN
        NULL; -- It connected as another user, and has to time out.
    END;
    IF EXISTS (SELECT FROM sessions WHERE replica = its_replica AND session_is_alive(id)) THEN
        RETURN false;
    END IF;
    DELETE FROM sessions WHERE id IN (
        SELECT id FROM sessions WHERE NOT session_is_alive(id) FOR UPDATE SKIP LOCKED);
    PERFORM pg_advisory_lock(new_id),
        set_config('tightbeam.session', new_id::text, false),
        set_config('idle_session_timeout', timeout_ms::text, false),
        set_config('idle_in_transaction_session_timeout', timeout_ms::text, false),
        set_config('tcp_user_timeout', timeout_ms::text, false),
        set_config('tcp_keepalives_idle', (timeout_ms / 1000 + 1)::text, false);
    INSERT INTO sessions (id, replica) VALUES (new_id, its_replica);
    EXECUTE format('LISTEN %I', notification_channel());
    RETURN true;
END $$;

-- Returns the number of live replicas. It also ends the sessions of replicas that have stopped in
-- the middle of a statement's messages, where none of the server's time limits applies.
CREATE FUNCTION heartbeat() RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    stuck integer[] := ARRAY(
        SELECT pid FROM pg_stat_get_activity(NULL)
        WHERE state = 'active' AND wait_event IN ('ClientRead', 'ClientWrite')
            AND query_start < now() - current_setting('idle_session_timeout')::interval);
BEGIN
    IF cardinality(stuck) > 0 THEN
        BEGIN
            PERFORM pg_terminate_backend(pid) FROM session_processes WHERE pid = ANY (stuck);
        EXCEPTION WHEN insufficient_privilege THEN
            NULL;
        END;
    END IF;
    RETURN (SELECT count(DISTINCT replica) FROM sessions WHERE session_is_alive(id));
END $$;
