-- Reading and appending to logs: see store/protocol.h. Each function takes many requests, as
-- arrays with one element for each.

-- A row about a log, or one of the lines that follow that row. A line has no outcome.
CREATE TYPE log_part AS (
    outcome text, -- 'lines', 'point', 'held', or 'later' if there was no room for it.
    number bigint, -- Of the line; or of the log's last line.
    size bigint, -- Of the line.
    bytes bytea, -- The line, unless it is too long; or the point.
    log bigint,
    is_pending boolean, -- Given only if lines beyond its entry are asked for.
    entry_number bigint, entry_bytes bigint, entry_lines bigint, entry_hash text,
    entry_unchained_hash text
);

-- A log's `after` is how many lines to leave out, or -1 for those that its entry covers, or -2 for
-- its point if it has one. A log gives about a MiB, and all together at most `room` bytes. If
-- `is_room_strict` is false, the first line may be larger. All is read in one snapshot.
CREATE FUNCTION read_log_parts(names text[], afters bigint[], are_held boolean[], room bigint,
                               is_room_strict boolean, line_max bigint)
RETURNS SETOF log_part LANGUAGE plpgsql STABLE AS $$
DECLARE
    about log_part;
    line log_part;
    after bigint;
    given bigint;
    overdraft bigint := CASE WHEN is_room_strict THEN 0 ELSE 1 << 30 END;
BEGIN
    FOR i IN 1 .. cardinality(names) LOOP
        SELECT CASE WHEN are_held[i] THEN 'held' ELSE 'lines' END,
            coalesce((SELECT number FROM lines WHERE log = logs.id
                      ORDER BY number DESC LIMIT 1), 0),
            NULL, NULL, logs.id, NULL, coalesce(entry.number, 0), entry.bytes, entry.lines,
            entry.hash, entry.unchained_hash INTO about
        FROM (SELECT) AS one
        LEFT JOIN logs ON logs.name = names[i]
        LEFT JOIN log_checkpoints AS entry ON entry.name = names[i];
        after := CASE afters[i] WHEN -1 THEN about.entry_number ELSE greatest(afters[i], 0) END;
        IF are_held[i] OR about.number <= after THEN
            RETURN NEXT about;
            CONTINUE;
        END IF;
        IF about.number > about.entry_number THEN
            about.is_pending := EXISTS (SELECT FROM pending_logs WHERE name = names[i]);
        END IF;
        IF afters[i] = -2 THEN
            SELECT bytes INTO about.bytes FROM points WHERE name = names[i] AND log = about.log
                AND number <= about.entry_number AND hash = line_hash(log, number);
        END IF;
        given := 0;
        IF length(about.bytes) <= room + overdraft THEN
            about.outcome := 'point';
            given := length(about.bytes);
            RETURN NEXT about;
        ELSIF about.bytes IS NULL THEN
            FOR line IN
                SELECT NULL, number, length(bytes),
                    CASE WHEN length(bytes) <= line_max THEN bytes END
                FROM lines WHERE log = about.log AND number > after ORDER BY number
            LOOP
                EXIT WHEN given + line.size > room + overdraft;
                IF given = 0 THEN
                    RETURN NEXT about;
                END IF;
                RETURN NEXT line;
                given := given + line.size + 64;
                overdraft := 0;
                EXIT WHEN given >= 1 << 20;
            END LOOP;
        END IF;
        IF given = 0 THEN
            about.outcome := 'later';
            about.bytes := NULL;
            RETURN NEXT about;
        ELSE
            room := room - given;
            overdraft := 0;
        END IF;
    END LOOP;
END $$;

-- Takes the holds that are not 0, and then reads.
--
-- The commit does not wait for the disk, since the holder's first append does, and is refused if a
-- crash has undone the hold. Locks last until the result has been sent. So a statement that takes
-- one gives no more than a socket buffers, in case its replica is stopped.
CREATE FUNCTION read_logs(names text[], afters bigint[], conversations text[], hold_ids bigint[],
                          line_max bigint) RETURNS SETOF log_part LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off AS $$
DECLARE
    taking text[];
    are_held boolean[];
BEGIN
    FOR i IN 1 .. cardinality(names) LOOP
        CONTINUE WHEN hold_ids[i] = 0;
        PERFORM FROM holds WHERE conversation = conversations[i] AND id = hold_ids[i]
            AND session = this_session() AND NOT is_waiting;
        IF NOT FOUND THEN
            taking := taking || conversations[i];
        END IF;
    END LOOP;
    IF taking IS NOT NULL THEN
        SET LOCAL synchronous_commit = off;
        PERFORM lock_conversations(taking);
        FOR i IN 1 .. cardinality(names) LOOP
            IF hold_ids[i] <> 0 AND conversations[i] = ANY (taking) THEN
                are_held[i] := NOT take_hold(conversations[i], hold_ids[i]);
            END IF;
        END LOOP;
    END IF;
    RETURN QUERY SELECT * FROM read_log_parts(names, afters, are_held,
        CASE WHEN taking IS NULL THEN 4 << 20 ELSE 48 << 10 END, taking IS NOT NULL, line_max);
END $$;

-- The hash of the last line up to this one that is not blank, as history/chain.h takes it.
CREATE FUNCTION line_hash(of_log bigint, its_number bigint) RETURNS text
LANGUAGE plpgsql STABLE AS $$
DECLARE
    line bytea;
    its_start bigint;
BEGIN
    FOR line, its_start IN
        SELECT bytes, start FROM lines WHERE log = of_log AND number <= its_number
        ORDER BY number DESC
    LOOP
        IF its_start = 0 AND substr(line, 1, 3) = '\xefbbbf'::bytea THEN
            line := substr(line, 4);
        END IF;
        line := rtrim(line, '\x0d0a'::bytea);
        IF ltrim(line, '\x20090b0c0d'::bytea) <> ''::bytea THEN
            RETURN encode(sha256(line), 'hex');
        END IF;
    END LOOP;
    RETURN repeat('0', 64);
END $$;

-- The lines of all requests follow each other in `new_lines`. Line n is the bytes from
-- line_ends[n] to line_ends[n + 1], and request i has those from firsts[i] to firsts[i + 1] - 1.
-- They follow line afters[i], whose hash is prevs[i], and end with seqs[i] and hashes[i].
--
-- The outcomes are those of store/protocol.h, and 'changed' if another program has been at the log.
-- `size` is that of the log up to the request's last line.
CREATE FUNCTION append_logs(
    names text[], conversations text[], ids bigint[], afters bigint[], prevs text[],
    hold_ids bigint[], gives_back boolean[], seqs bigint[], hashes text[], answer_lines text[],
    firsts bigint[], line_ends bigint[], new_lines bytea)
RETURNS TABLE (request integer, outcome text, log_id bigint, size bigint) LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off AS $$
DECLARE
    known logs;
    holder bigint;
    last_number bigint;
    new_last bigint;
BEGIN
    PERFORM lock_conversations(conversations);
    FOR request IN
        SELECT i FROM unnest(names) WITH ORDINALITY AS given (name, i) ORDER BY name COLLATE "C", i
    LOOP
        SELECT * INTO known FROM logs WHERE name = names[request] FOR NO KEY UPDATE;
        SELECT number, start + length(bytes) INTO last_number, size
        FROM lines WHERE log = known.id ORDER BY number DESC LIMIT 1;
        IF NOT FOUND THEN
            last_number := 0;
            size := 0;
        END IF;
        log_id := known.id;
        new_last := afters[request] + firsts[request + 1] - firsts[request];
        outcome := NULL;

        IF ids[request] <> 0 AND ids[request] IS DISTINCT FROM log_id THEN
            outcome := 'replaced';
        ELSIF last_number >= new_last AND line_hash(log_id, new_last) = hashes[request] THEN
            outcome := 'done';
            SELECT start + length(bytes) INTO size
            FROM lines WHERE log = log_id AND number = new_last;
        ELSIF hold_ids[request] <> 0 THEN
            SELECT session INTO holder FROM holds
            WHERE conversation = conversations[request] AND id = hold_ids[request]
                AND NOT is_waiting;
            IF NOT FOUND THEN
                outcome := 'hold_lost';
            ELSIF holder <> this_session() THEN
                UPDATE holds SET session = this_session()
                WHERE conversation = conversations[request] AND id = hold_ids[request];
            END IF;
        ELSIF EXISTS (SELECT FROM holds WHERE conversation = conversations[request]
                      AND NOT is_waiting AND session_is_alive(session)) THEN
            outcome := 'behind';
        END IF;

        IF outcome IS NOT NULL THEN
            NULL;
        ELSIF last_number > afters[request] THEN
            outcome := 'behind';
        ELSIF last_number < afters[request] THEN
            outcome := 'changed';
        ELSIF last_number > 0 AND NOT (known.was_appended_to AND known.bytes = size
                                       AND known.hash = prevs[request]) THEN
            IF (known.bytes = size AND known.hash = prevs[request])
                OR line_hash(log_id, last_number) = prevs[request] THEN
                UPDATE lines SET bytes = bytes || '\x0a'::bytea
                WHERE log = log_id AND number = last_number
                    AND substr(bytes, length(bytes)) <> '\x0a'::bytea;
                size := size + FOUND::integer;
            ELSE
                outcome := 'changed';
            END IF;
        END IF;

        IF outcome IS NULL THEN
            size := size + line_ends[firsts[request + 1]] - line_ends[firsts[request]];
            IF log_id IS NULL THEN
                INSERT INTO logs (name, lines, bytes, seq, hash, was_appended_to)
                VALUES (names[request], new_last, size, seqs[request], hashes[request], true)
                ON CONFLICT DO NOTHING RETURNING id INTO log_id;
            ELSE
                UPDATE logs SET lines = new_last, bytes = size, seq = seqs[request],
                    hash = hashes[request], changed_ms = now_ms(), was_appended_to = true
                WHERE id = log_id;
            END IF;
            IF log_id IS NULL THEN
                outcome := 'behind'; -- An import has just made the log.
            ELSE
                outcome := 'done';
                FOR n IN firsts[request] .. firsts[request + 1] - 1 LOOP
                    INSERT INTO lines VALUES (
                        log_id, last_number + 1 + n - firsts[request],
                        size - (line_ends[firsts[request + 1]] - line_ends[n]),
                        substr(new_lines, line_ends[n]::integer + 1,
                               (line_ends[n + 1] - line_ends[n])::integer));
                END LOOP;
                IF answer_lines[request] <> '' THEN
                    PERFORM add_answers(answer_lines[request]);
                END IF;
            END IF;
        END IF;

        IF outcome = 'done' THEN
            INSERT INTO pending_logs VALUES (names[request], this_session(), log_id)
            ON CONFLICT DO NOTHING;
            IF gives_back[request] THEN
                PERFORM end_hold(conversations[request], hold_ids[request]);
            END IF;
        END IF;
        RETURN NEXT;
    END LOOP;
END $$;

-- About a MiB of these lines, for a saved point. One that is missing or too long is NULL.
CREATE FUNCTION read_named_lines(of_log bigint, numbers bigint[], line_max bigint)
RETURNS SETOF bytea LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off AS $$
DECLARE
    wanted bigint;
    line bytea;
    given bigint := 0;
BEGIN
    FOREACH wanted IN ARRAY numbers LOOP
        SELECT bytes INTO line FROM lines
        WHERE log = of_log AND number = wanted AND length(bytes) <= line_max;
        RETURN NEXT line;
        given := given + length(line);
        EXIT WHEN line IS NULL OR given >= 1 << 20;
    END LOOP;
END $$;

-- All that follows line `after`, if it could be a torn tail. NULL if it is more than `most` bytes,
-- or if a replica has appended to the log: the database tears no line, so the rows were changed.
CREATE FUNCTION rest_of_log(of_log bigint, after bigint, most bigint) RETURNS bytea
LANGUAGE sql STABLE
RETURN (SELECT coalesce((SELECT string_agg(bytes, ''::bytea ORDER BY number)
                         FROM lines WHERE log = of_log AND number > after), '')
        WHERE (SELECT coalesce(sum(length(bytes)), 0)
               FROM lines WHERE log = of_log AND number > after) <= most
            AND NOT (SELECT was_appended_to FROM logs WHERE id = of_log));

-- Moves `torn` from the end of a log to a file, but for its first `kept` bytes: see torn.h.
-- Returns false if another replica has done that first.
CREATE FUNCTION set_torn_aside(of_log bigint, after bigint, torn bytea, kept bigint,
                               last_seq bigint, last_hash text, file text)
RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    size bigint;
    moved bytea := substr(torn, kept::integer + 1);
BEGIN
    PERFORM FROM logs WHERE id = of_log FOR UPDATE;
    IF rest_of_log(of_log, after, length(torn)) IS DISTINCT FROM torn THEN
        RETURN false;
    END IF;
    SELECT start INTO size FROM lines WHERE log = of_log AND number = after + 1;
    DELETE FROM lines WHERE log = of_log AND number > after;
    INSERT INTO lines SELECT of_log, after + 1, size, substr(torn, 1, kept::integer) WHERE kept > 0;
    UPDATE logs SET lines = after + (kept > 0)::integer, bytes = size + kept, seq = last_seq,
        hash = last_hash, was_appended_to = false
    WHERE id = of_log;
    PERFORM append_to_file(file, moved);
    RETURN true;
END $$;
