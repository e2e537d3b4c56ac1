-- The inbox: what inbox.jsonl holds in a history of files (store/inbox_db.h).
CREATE TABLE inbox (
    key text COLLATE "C" PRIMARY KEY,
    position bigint GENERATED ALWAYS AS IDENTITY, -- The order in which the keys were added.
    value bytea NOT NULL, -- JSON.
    summary bytea -- Only for a value with large content.
);

-- One row: which replica runs the channels and the inbox. The term rises whenever what a replica
-- remembers of the inbox may no longer be true.
CREATE TABLE inbox_lock (
    holder bigint, -- A session. The lock is free unless that is alive.
    term bigint NOT NULL,
    written bigint NOT NULL -- The number of the holder's last write in this term.
);
INSERT INTO inbox_lock VALUES (NULL, 0, 0);

-- Takes the lock if it is free, or checks that this session still has it. A replica that had it in
-- the present term goes on in that term. With `spares_dead_holder`, no other replica takes a lock
-- that was not released.
CREATE FUNCTION take_inbox_lock(known_term bigint, spares_dead_holder boolean,
    OUT is_held boolean, OUT present_term bigint) LANGUAGE plpgsql AS $$
BEGIN
    UPDATE inbox_lock SET holder = this_session(),
        term = CASE WHEN term = known_term AND term > 0 THEN term ELSE term + 1 END,
        written = CASE WHEN term = known_term THEN written ELSE 0 END
    WHERE CASE
        WHEN holder = this_session() THEN term <> known_term
        WHEN session_is_alive(holder) THEN false
        ELSE holder IS NULL OR term = known_term OR NOT spares_dead_holder
    END;
    SELECT holder IS NOT DISTINCT FROM this_session(), term INTO is_held, present_term
    FROM inbox_lock;
END $$;

CREATE FUNCTION release_inbox_lock() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    UPDATE inbox_lock SET holder = NULL, term = term + 1 WHERE holder = this_session();
    IF FOUND THEN
        PERFORM notify_replicas('inbox_lock', '');
    END IF;
END $$;

-- A NULL value removes the key.
CREATE FUNCTION put_in_inbox(its_key text, its_value bytea, its_summary bytea)
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF its_value IS NULL THEN
        DELETE FROM inbox WHERE key = its_key;
    ELSE
        INSERT INTO inbox (key, value, summary) VALUES (its_key, its_value, its_summary)
        ON CONFLICT (key) DO UPDATE SET value = its_value, summary = its_summary;
    END IF;
END $$;

-- The holder's writes. Each change has the number of its write, and those that are stored already
-- are passed over. Returns false, and stores nothing, unless this session has the lock in that term.
CREATE FUNCTION write_inbox(keys text[], contents bytea[], summaries bytea[], numbers bigint[],
    its_term bigint) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    last_stored bigint;
    change record;
BEGIN
    SELECT written INTO last_stored FROM inbox_lock
    WHERE holder = this_session() AND term = its_term FOR UPDATE;
    IF NOT FOUND THEN
        RETURN false;
    END IF;
    FOR change IN
        SELECT * FROM unnest(keys, contents, summaries, numbers) AS c (key, value, summary, number)
        WHERE number > last_stored
    LOOP
        PERFORM put_in_inbox(change.key, change.value, change.summary);
    END LOOP;
    UPDATE inbox_lock SET written = greatest(written, numbers[cardinality(numbers)]);
    RETURN true;
END $$;

-- A change by anyone else. It ends the term, so the holder reads the inbox again.
CREATE FUNCTION change_inbox(keys text[], contents bytea[], summaries bytea[])
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    UPDATE inbox_lock SET term = term + 1;
    PERFORM put_in_inbox(key, value, summary)
    FROM unnest(keys, contents, summaries) AS c (key, value, summary);
    PERFORM notify_replicas('inbox_lock', '');
END $$;
