-- The holds on conversations, and those that wait in line: see store/protocol.h.
CREATE TABLE holds (
    conversation text COLLATE "C" NOT NULL,
    id bigint NOT NULL,
    session bigint NOT NULL,
    is_waiting boolean NOT NULL,
    since timestamptz NOT NULL DEFAULT clock_timestamp(),
    PRIMARY KEY (conversation, id)
);

-- Whoever changes a conversation's holds, or appends to its logs, first takes this lock. It lasts
-- until the commit.
CREATE FUNCTION lock_conversations(conversations text[]) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_advisory_xact_lock('holds'::regclass::integer, key)
    FROM (SELECT DISTINCT hashtext(name) AS key FROM unnest(conversations) AS name ORDER BY 1) AS k;
END $$;

-- Returns false if the hold has to wait. It is then in line.
CREATE FUNCTION take_hold(wanted text, hold bigint) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    other holds;
    must_wait boolean := false;
BEGIN
    FOR other IN
        SELECT * FROM holds WHERE conversation = wanted ORDER BY is_waiting, since, id
    LOOP
        EXIT WHEN other.id = hold;
        must_wait := session_is_alive(other.session);
        EXIT WHEN must_wait;
        DELETE FROM holds WHERE conversation = wanted AND id = other.id;
    END LOOP;
    INSERT INTO holds VALUES (wanted, hold, this_session(), must_wait)
    ON CONFLICT (conversation, id) DO UPDATE
    SET session = excluded.session, is_waiting = excluded.is_waiting;
    RETURN NOT must_wait;
END $$;

-- Tells the next in line, if there is one. So a turn that nobody waits for notifies nobody.
CREATE FUNCTION end_hold(held text, hold bigint) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM holds WHERE conversation = held AND id = hold;
    PERFORM notify_replicas('hold_free', concat_ws(' ', session, id, conversation))
    FROM (SELECT * FROM holds WHERE conversation = held AND session_is_alive(session)
          ORDER BY is_waiting, since, id LIMIT 1) AS first
    WHERE is_waiting;
END $$;

-- The commit does not wait for the disk: a crash of the database ends the holder's session too.
CREATE FUNCTION give_back(conversations text[], ids bigint[]) RETURNS void LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off AS $$
BEGIN
    SET LOCAL synchronous_commit = off;
    PERFORM lock_conversations(conversations);
    PERFORM end_hold(name, id) FROM unnest(conversations, ids) AS given (name, id);
END $$;

-- Gives back the holds of this session, and those that dead sessions have left for a day.
CREATE FUNCTION give_back_all() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM give_back(array_agg(conversation), array_agg(id))
    FROM (SELECT * FROM holds WHERE session = this_session()
          UNION ALL
          (SELECT * FROM holds WHERE since < now() - interval '1 day'
           AND NOT session_is_alive(session) LIMIT 128)) AS ended
    HAVING count(*) > 0;
END $$;
