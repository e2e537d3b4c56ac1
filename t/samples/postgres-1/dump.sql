--
-- PostgreSQL database dump
--


-- Dumped from database version 15.18 (Debian 15.18-0+deb12u1)
-- Dumped by pg_dump version 15.18 (Debian 15.18-0+deb12u1)

SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;

--
-- Name: tightbeam_sample; Type: SCHEMA; Schema: -; Owner: -
--

CREATE SCHEMA tightbeam_sample;


--
-- Name: index_wanted; Type: TYPE; Schema: tightbeam_sample; Owner: -
--

CREATE TYPE tightbeam_sample.index_wanted AS (
	phrase bytea,
	tool bytea,
	client text,
	log_name text,
	since bigint,
	after_time bigint,
	after_id bigint
);


--
-- Name: log_part; Type: TYPE; Schema: tightbeam_sample; Owner: -
--

CREATE TYPE tightbeam_sample.log_part AS (
	outcome text,
	number bigint,
	size bigint,
	bytes bytea,
	log bigint,
	is_pending boolean,
	entry_number bigint,
	entry_bytes bigint,
	entry_lines bigint,
	entry_hash text,
	entry_unchained_hash text
);


--
-- Name: accept_log(text, bigint, bigint, bigint, bigint, bigint, text, boolean, bytea[]); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.accept_log(log_name text, log_id bigint, entry_number bigint, last_number bigint, size bigint, last_seq bigint, last_hash text, starts_afresh boolean, new_lines bytea[]) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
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


--
-- Name: add_answers(text); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.add_answers(answer_lines text) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    INSERT INTO answers
    SELECT key::uuid, line::json ->> 'conversation'
    FROM string_to_table(rtrim(answer_lines, E'\n'), E'\n') AS line,
        json_array_elements_text(line::json -> 'keys') AS key
    ON CONFLICT DO NOTHING;
END $$;


--
-- Name: add_checkpoints(bytea[]); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.add_checkpoints(new_lines bytea[]) RETURNS void
    LANGUAGE plpgsql
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    AS $$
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


--
-- Name: add_detached_lines(bigint, text, bytea[]); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.add_detached_lines(its_log bigint, its_conversation text, new_lines bytea[]) RETURNS bigint
    LANGUAGE plpgsql
    AS $$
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


--
-- Name: add_spending(bigint, bigint, jsonb); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.add_spending(its_writer bigint, at_ms bigint, amounts jsonb) RETURNS void
    LANGUAGE plpgsql
    AS $$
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


--
-- Name: append_logs(text[], text[], bigint[], bigint[], text[], bigint[], boolean[], bigint[], text[], text[], bigint[], bigint[], bytea); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.append_logs(names text[], conversations text[], ids bigint[], afters bigint[], prevs text[], hold_ids bigint[], gives_back boolean[], seqs bigint[], hashes text[], answer_lines text[], firsts bigint[], line_ends bigint[], new_lines bytea) RETURNS TABLE(request integer, outcome text, log_id bigint, size bigint)
    LANGUAGE plpgsql
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    AS $$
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


--
-- Name: append_to_file(text, bytea); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.append_to_file(file text, added bytea) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    DELETE FROM files WHERE name = file AND bytes = '';
    INSERT INTO files
    SELECT file, coalesce(max(position + length(bytes)), 0),
        CASE WHEN substr(added, length(added)) = '\x0a' THEN added ELSE added || '\x0a'::bytea END
    FROM files WHERE name = file;
END $$;


--
-- Name: apply_changes(bigint, bigint, jsonb); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.apply_changes(its_writer bigint, applied bigint, changes jsonb) RETURNS jsonb
    LANGUAGE plpgsql
    AS $$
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


--
-- Name: apply_checkpoint_entry(text, text, bigint, bigint, text, text); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.apply_checkpoint_entry(log_name text, event text, size bigint, line_count bigint, tip_hash text, unchained text) RETURNS bigint
    LANGUAGE plpgsql
    AS $$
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


--
-- Name: attach_log(bigint, text, bigint, text); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.attach_log(its_log bigint, its_name text, last_seq bigint, last_hash text) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    DELETE FROM detached_logs WHERE log = its_log;
    UPDATE logs SET name = its_name, seq = last_seq, hash = last_hash, changed_ms = now_ms()
    WHERE id = its_log;
    INSERT INTO unindexed_changes (log) VALUES (its_log);
END $$;


--
-- Name: attach_to_file(bigint, text); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.attach_to_file(its_log bigint, file text) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    size bigint := (SELECT position + length(bytes) FROM files WHERE name = file
                    ORDER BY position DESC LIMIT 1);
BEGIN
    DELETE FROM files WHERE name = file AND bytes = '';
    INSERT INTO files SELECT file, coalesce(size, 0) + start, bytes FROM lines WHERE log = its_log;
    INSERT INTO files SELECT file, 0, '' WHERE NOT EXISTS (SELECT FROM files WHERE name = file);
    DELETE FROM logs WHERE id = its_log;
END $$;


--
-- Name: attach_writer(bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.attach_writer(its_writer bigint) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    INSERT INTO writers (id, session) VALUES (its_writer, this_session())
    ON CONFLICT (id) DO UPDATE SET session = excluded.session, seen_ms = excluded.seen_ms;
    UPDATE writers SET session = NULL WHERE id <> its_writer AND session = this_session();
END $$;


--
-- Name: begin_command(bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.begin_command(id bigint) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    PERFORM pg_advisory_lock(id), set_config('tightbeam.session', id::text, false),
        set_config('tcp_keepalives_idle', '10', false),
        set_config('tcp_keepalives_interval', '10', false),
        set_config('tcp_keepalives_count', '3', false);
END $$;


--
-- Name: begin_erasure(text, bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.begin_erasure(its_conversation text, time_limit_ms bigint) RETURNS bigint
    LANGUAGE plpgsql
    AS $$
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


--
-- Name: begin_import(); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.begin_import() RETURNS bigint
    LANGUAGE plpgsql
    SET lock_timeout TO '2s'
    AS $$
BEGIN
    PERFORM pg_advisory_lock('imported_state_files'::regclass::integer, 0);
    RETURN (SELECT number FROM checkpoint_head);
EXCEPTION WHEN lock_not_available THEN
    RETURN NULL;
END $$;


--
-- Name: begin_session(bigint, text, bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.begin_session(new_id bigint, its_replica text, timeout_ms bigint) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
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


--
-- Name: change_inbox(text[], bytea[], bytea[]); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.change_inbox(keys text[], contents bytea[], summaries bytea[]) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    UPDATE inbox_lock SET term = term + 1;
    PERFORM put_in_inbox(key, value, summary)
    FROM unnest(keys, contents, summaries) AS c (key, value, summary);
    PERFORM notify_replicas('inbox_lock', '');
END $$;


--
-- Name: check_limits(jsonb, text); Type: PROCEDURE; Schema: tightbeam_sample; Owner: -
--

CREATE PROCEDURE tightbeam_sample.check_limits(IN batch jsonb, INOUT result text)
    LANGUAGE plpgsql
    AS $$
BEGIN
    SET LOCAL synchronous_commit = off;
    result := store_limits(batch);
    COMMIT;
    UPDATE writers SET seen_ms = now_ms() WHERE id = (batch->'writer')::bigint;
END $$;


--
-- Name: check_replica_addresses(bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.check_replica_addresses(max_wait_ms bigint) RETURNS SETOF bigint
    LANGUAGE sql
    AS $$
    DELETE FROM replica_addresses WHERE id IN (
        SELECT id FROM replica_addresses
        WHERE NOT session_is_alive(session)
            OR (SELECT sent_ms FROM replica_messages WHERE receiver = replica_addresses.id ORDER BY replica_messages.id LIMIT 1)
                < now_ms() - max_wait_ms
        FOR UPDATE SKIP LOCKED);
    DELETE FROM replica_messages WHERE (receiver, id) IN (
        SELECT receiver, id FROM replica_messages WHERE receiver NOT IN (SELECT id FROM replica_addresses)
        FOR UPDATE SKIP LOCKED);
    SELECT id FROM replica_addresses;
$$;


--
-- Name: count_model_tokens(bigint, jsonb); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.count_model_tokens(its_writer bigint, totals jsonb) RETURNS void
    LANGUAGE plpgsql
    AS $$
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


--
-- Name: count_request(text); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.count_request(its_client text) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    now CONSTANT bigint := now_ms();
    counts limited_clients;
BEGIN
    SELECT * INTO counts FROM limited_clients WHERE name = its_client;
    INSERT INTO client_requests VALUES (its_client, counts.last_request + 1, now);
    WITH expired AS (
        DELETE FROM client_requests WHERE client = its_client AND at_ms <= now - 60000
            AND number BETWEEN counts.last_deleted + 1 AND counts.last_deleted + 2
        RETURNING number)
    UPDATE limited_clients SET last_request = last_request + 1,
        last_deleted = greatest(last_deleted, (SELECT max(number) FROM expired))
    WHERE name = its_client;
END $$;


--
-- Name: delete_detached_lines(boolean); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.delete_detached_lines(waits boolean) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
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


--
-- Name: detach_log(text); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.detach_log(its_name text) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    WITH detached AS (UPDATE logs SET name = NULL WHERE name = its_name RETURNING id)
    INSERT INTO detached_logs SELECT id, NULL, '' FROM detached;
    PERFORM notify_replicas('detached', '');
END $$;


--
-- Name: end_erasure(bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.end_erasure(its_id bigint) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    DELETE FROM erasures WHERE id = its_id;
    PERFORM notify_replicas('erasure', '');
END $$;


--
-- Name: end_hold(text, bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.end_hold(held text, hold bigint) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    DELETE FROM holds WHERE conversation = held AND id = hold;
    PERFORM notify_replicas('hold_free', concat_ws(' ', session, id, conversation))
    FROM (SELECT * FROM holds WHERE conversation = held AND session_is_alive(session)
          ORDER BY is_waiting, since, id LIMIT 1) AS first
    WHERE is_waiting;
END $$;


--
-- Name: erase_conversations(text[], text[], text[], text[], bytea[]); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.erase_conversations(conversations text[], versions text[], recorded text[], file_names text[], new_lines bytea[]) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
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


--
-- Name: find_answers(text[]); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.find_answers(keys text[]) RETURNS TABLE(key_number bigint, owner text)
    LANGUAGE plpgsql STABLE
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    AS $$
BEGIN
    RETURN QUERY
    SELECT wanted.number, found.owners[1]
    FROM unnest(keys) WITH ORDINALITY AS wanted (key, number),
        LATERAL (SELECT ARRAY(SELECT conversation COLLATE "default" FROM answers
                              WHERE key = wanted.key::uuid LIMIT 2) OFFSET 0) AS found (owners)
    WHERE cardinality(found.owners) = 1
    ORDER BY wanted.number;
END $$;


--
-- Name: give_back(text[], bigint[]); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.give_back(conversations text[], ids bigint[]) RETURNS void
    LANGUAGE plpgsql
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    AS $$
BEGIN
    SET LOCAL synchronous_commit = off;
    PERFORM lock_conversations(conversations);
    PERFORM end_hold(name, id) FROM unnest(conversations, ids) AS given (name, id);
END $$;


--
-- Name: give_back_all(); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.give_back_all() RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    PERFORM give_back(array_agg(conversation), array_agg(id))
    FROM (SELECT * FROM holds WHERE session = this_session()
          UNION ALL
          (SELECT * FROM holds WHERE since < now() - interval '1 day'
           AND NOT session_is_alive(session) LIMIT 128)) AS ended
    HAVING count(*) > 0;
END $$;


--
-- Name: heartbeat(); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.heartbeat() RETURNS bigint
    LANGUAGE plpgsql
    AS $$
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


--
-- Name: log_cost(bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.log_cost(size bigint) RETURNS bigint
    LANGUAGE sql IMMUTABLE
    RETURN CASE WHEN (size > 0) THEN (size + 4096) ELSE (0)::bigint END;


--
-- Name: now_ms(); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.now_ms() RETURNS bigint
    LANGUAGE sql
    RETURN ((EXTRACT(epoch FROM clock_timestamp()) * (1000)::numeric))::bigint;


SET default_tablespace = '';

SET default_table_access_method = heap;

--
-- Name: checkpoint_head; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.checkpoint_head (
    number bigint DEFAULT 0 NOT NULL,
    bytes bigint DEFAULT 0 NOT NULL,
    seq bigint DEFAULT 0 NOT NULL,
    hash text DEFAULT repeat('0'::text, 64) NOT NULL,
    state text DEFAULT 'stopped'::text NOT NULL,
    is_signed boolean DEFAULT false NOT NULL,
    logs_cost bigint DEFAULT 0 NOT NULL
);


--
-- Name: files; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.files (
    name text NOT NULL COLLATE pg_catalog."C",
    "position" bigint NOT NULL,
    bytes bytea NOT NULL
);


--
-- Name: log_checkpoints; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.log_checkpoints (
    name text NOT NULL COLLATE pg_catalog."C",
    number bigint NOT NULL,
    bytes bigint NOT NULL,
    lines bigint NOT NULL,
    hash text NOT NULL,
    unchained_hash text NOT NULL
)
WITH (fillfactor='70');


--
-- Name: logs; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.logs (
    id bigint NOT NULL,
    name text COLLATE pg_catalog."C",
    lines bigint DEFAULT 0 NOT NULL,
    bytes bigint DEFAULT 0 NOT NULL,
    seq bigint DEFAULT 0 NOT NULL,
    hash text DEFAULT ''::text NOT NULL,
    changed_ms bigint DEFAULT tightbeam_sample.now_ms() NOT NULL,
    was_appended_to boolean DEFAULT false NOT NULL
)
WITH (fillfactor='70');


--
-- Name: pending_logs; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.pending_logs (
    name text NOT NULL COLLATE pg_catalog."C",
    session bigint NOT NULL,
    log bigint NOT NULL
);


--
-- Name: history_cost(); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.history_cost() RETURNS bigint
    LANGUAGE sql STABLE
    RETURN ((((SELECT (checkpoint_head.logs_cost + checkpoint_head.bytes) FROM tightbeam_sample.checkpoint_head))::numeric + (SELECT COALESCE(sum((tightbeam_sample.log_cost((SELECT logs.bytes FROM tightbeam_sample.logs WHERE (logs.name = pending.name))) - tightbeam_sample.log_cost((SELECT log_checkpoints.bytes FROM tightbeam_sample.log_checkpoints WHERE (log_checkpoints.name = pending.name))))), (0)::numeric) AS "coalesce" FROM (SELECT DISTINCT pending_logs.name FROM tightbeam_sample.pending_logs) pending)) + ((SELECT COALESCE(sum(length(files.bytes)), (0)::bigint) AS "coalesce" FROM tightbeam_sample.files))::numeric);


--
-- Name: import_answers(text, text); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.import_answers(its_conversation text, answer_lines text) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    PERFORM lock_conversations(ARRAY[its_conversation]);
    PERFORM add_answers(answer_lines) FROM logs WHERE name = its_conversation;
END $$;


--
-- Name: import_logs(bigint[], text[], text[], bigint[], text[], bigint, bytea[]); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.import_logs(ids bigint[], names text[], conversations text[], seqs bigint[], hashes text[], since bigint, new_lines bytea[], OUT outcome text, OUT detail text) RETURNS record
    LANGUAGE plpgsql
    AS $$
BEGIN
    IF new_lines <> '{}' AND NOT lock_checkpoints(new_lines) THEN
        RETURN;
    END IF;
    PERFORM lock_conversations(conversations);
    outcome := 'erased';
    SELECT entry.log INTO detail
    FROM (SELECT convert_from(bytes, 'UTF8')::json -> 'logs' AS entries FROM checkpoints
          WHERE number > since AND position('"erased"'::bytea IN bytes) > 0 OFFSET 0) AS later,
        json_to_recordset(entries) AS entry (log text, event text)
    WHERE entry.event = 'erased' AND entry.log = ANY (conversations);
    IF FOUND OR NOT lock_detached_logs(ids) THEN
        RETURN;
    END IF;
    outcome := 'taken';
    SELECT coalesce(nullif(given.conversation, ''), given.name) INTO detail
    FROM unnest(names, conversations, hashes) AS given (name, conversation, hash)
    WHERE CASE WHEN given.hash = '' THEN EXISTS (SELECT FROM files WHERE name = given.name)
               ELSE EXISTS (SELECT FROM logs WHERE name = given.name) END;
    IF FOUND THEN
        RETURN;
    END IF;
    outcome := 'done';
    FOR i IN 1 .. cardinality(ids) LOOP
        IF hashes[i] = '' THEN
            PERFORM attach_to_file(ids[i], names[i]);
        ELSE
            PERFORM attach_log(ids[i], names[i], seqs[i], hashes[i]);
        END IF;
    END LOOP;
    PERFORM add_checkpoints(new_lines);
END $$;


--
-- Name: import_model_tokens(jsonb); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.import_model_tokens(totals jsonb) RETURNS void
    LANGUAGE plpgsql
    AS $$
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


--
-- Name: import_spending(bigint, jsonb); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.import_spending(read_revision bigint, increases jsonb) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
BEGIN
    UPDATE writers SET revision = revision + 1 WHERE id = 0 AND revision = read_revision;
    IF NOT FOUND THEN
        RETURN false;
    END IF;
    PERFORM add_spending(0, 0, item) FROM jsonb_array_elements(increases) AS item;
    PERFORM notify_replicas('spending', 'all');
    RETURN true;
END $$;


--
-- Name: index_choose(bigint, bigint, bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.index_choose(indexer bigint, lease_ms bigint, most bigint) RETURNS bigint[]
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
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


--
-- Name: index_conversations(bigint, bigint, bigint, bigint, text, boolean, bigint, bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.index_conversations(since bigint, before bigint, after_time bigint, after_id bigint, its_client text, only_failed boolean, model_hash bigint, most bigint) RETURNS bigint[]
    LANGUAGE plpgsql STABLE
    SET plan_cache_mode TO 'force_custom_plan'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
BEGIN
    RETURN ARRAY(
        SELECT id FROM index_logs
        WHERE is_listed AND last_used >= since AND last_used < before
            AND (last_used, id) < (after_time, after_id)
            AND (its_client = '' OR client = its_client)
            AND (NOT only_failed OR failed_turns > 0)
            AND (model_hash = 0 OR models @> ARRAY[model_hash])
        ORDER BY last_used DESC, id DESC LIMIT most);
END $$;


--
-- Name: index_create(); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.index_create() RETURNS void
    LANGUAGE plpgsql
    SET lock_timeout TO '200ms'
    SET client_min_messages TO 'warning'
    AS $$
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


--
-- Name: index_failures(bigint, bigint, bigint, text, bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.index_failures(since bigint, after_time bigint, after_id bigint, its_client text, most bigint) RETURNS bigint[]
    LANGUAGE plpgsql STABLE
    SET plan_cache_mode TO 'force_custom_plan'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
BEGIN
    RETURN ARRAY(
        SELECT id FROM index_failures
        WHERE time_ms >= since AND (time_ms, id) < (after_time, after_id)
            AND (its_client = '' OR client = its_client)
        ORDER BY time_ms DESC, id DESC LIMIT most);
END $$;


--
-- Name: index_forks(text, bigint, bigint, bigint, bigint, bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.index_forks(its_name text, after_id bigint, person bigint, answer bigint, short_answer bigint, most bigint) RETURNS bigint[]
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET jit TO 'off'
    AS $$
DECLARE
    origin bigint;
    its_client text;
BEGIN
    SELECT id, client INTO origin, its_client FROM index_logs WHERE name = its_name;
    RETURN ARRAY(
        SELECT other.log
        FROM index_keys AS own, LATERAL (
            SELECT log FROM index_keys WHERE key = own.key AND is_carried OFFSET 0) AS other
        WHERE own.log = origin AND own.kind IN (answer, short_answer)
            AND other.log <> origin AND other.log < after_id
        GROUP BY other.log
        HAVING (SELECT client FROM index_logs WHERE id = other.log) = its_client
            AND (bool_or(own.kind = answer) OR EXISTS (
                SELECT FROM index_keys AS a JOIN index_keys AS b USING (key)
                WHERE a.log = origin AND a.kind = person AND b.log = other.log))
        ORDER BY other.log DESC LIMIT most);
END $$;


--
-- Name: index_is_whole(); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.index_is_whole() RETURNS boolean
    LANGUAGE plpgsql
    AS $$
BEGIN
    RETURN num_nulls(to_regclass('index_logs'), to_regclass('index_items'),
                     to_regclass('index_keys'), to_regclass('index_failures')) = 0;
END $$;


--
-- Name: index_matches(bigint[], tightbeam_sample.index_wanted, bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.index_matches(candidates bigint[], wanted tightbeam_sample.index_wanted, most bigint) RETURNS bigint[]
    LANGUAGE plpgsql STABLE
    AS $$
BEGIN
    RETURN ARRAY(
        SELECT id FROM (
            SELECT * FROM (
                SELECT id, log, time_ms, tool, words FROM index_items WHERE id = ANY (candidates)
                OFFSET 0) AS items
            WHERE time_ms >= wanted.since AND (time_ms, id) < (wanted.after_time, wanted.after_id)
                AND wanted.tool IN ('', tool)
            ORDER BY time_ms DESC, id DESC OFFSET 0) AS newest_first
        WHERE (wanted.phrase = '' OR position(wanted.phrase IN words) > 0)
            AND (SELECT wanted.client IN ('', client) AND wanted.log_name IN ('', name)
                 FROM index_logs WHERE index_logs.id = newest_first.log)
        LIMIT most);
END $$;


--
-- Name: index_new_lines(bigint[], bigint[], bigint, bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.index_new_lines(ids bigint[], known bigint[], budget bigint, longest bigint) RETURNS TABLE(place integer, line bigint, content bytea)
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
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


--
-- Name: index_newest(tightbeam_sample.index_wanted, bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.index_newest(wanted tightbeam_sample.index_wanted, most bigint) RETURNS bigint[]
    LANGUAGE plpgsql STABLE
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    AS $$
BEGIN
    RETURN ARRAY(
        SELECT id FROM index_items
        WHERE time_ms >= wanted.since AND (time_ms, id) < (wanted.after_time, wanted.after_id)
        ORDER BY time_ms DESC, id DESC LIMIT most);
END $$;


--
-- Name: index_search(tightbeam_sample.index_wanted, integer[], bigint, bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.index_search(wanted tightbeam_sample.index_wanted, wanted_terms integer[], period_ms bigint, most bigint) RETURNS bigint[]
    LANGUAGE plpgsql STABLE
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
DECLARE
    newest CONSTANT integer := 500;
    few CONSTANT integer := 2000;
    matches bigint[];
    candidates bigint[];
    period integer;
    -- Those with too many words to have terms. The caller sorts them in.
    huge bigint[] := index_matches(
        ARRAY(SELECT id FROM index_items WHERE terms @> '{0}'), wanted, most);
BEGIN
    candidates := index_newest(wanted, newest);
    matches := index_matches(ARRAY(
        SELECT id FROM (SELECT id, terms FROM index_items WHERE id = ANY (candidates) OFFSET 0) AS i
        WHERE terms @> wanted_terms), wanted, most);
    IF cardinality(matches) = most OR cardinality(candidates) < newest THEN
        RETURN matches || huge;
    END IF;
    SELECT time_ms, id INTO wanted.after_time, wanted.after_id
    FROM index_items WHERE id = candidates[newest];

    candidates := ARRAY(SELECT id FROM index_items WHERE terms @> wanted_terms LIMIT few);
    IF cardinality(candidates) < few THEN
        RETURN matches || index_matches(candidates, wanted, most - cardinality(matches)) || huge;
    END IF;

    WHILE cardinality(matches) < most LOOP
        candidates := index_newest(wanted, 1);
        SELECT time_ms / period_ms INTO period FROM index_items WHERE id = candidates[1];
        EXIT WHEN NOT FOUND;
        matches := matches || index_matches(
            ARRAY(SELECT id FROM index_items WHERE terms @> (wanted_terms || (-1 - period))),
            wanted, most - cardinality(matches));
        wanted.after_time := period * period_ms;
        wanted.after_id := 0;
    END LOOP;
    RETURN matches || huge;
END $$;


--
-- Name: index_store(bigint[], bigint[], bigint[], bigint[], bigint[], bigint[], bigint[], bigint[], bigint[], bigint[], bytea[], bytea[], bigint[], bigint[], bigint[], bigint[], bigint[], boolean[], bytea[], bigint[], bigint[], bigint[], bigint[], bigint[], bigint[], bytea[], bytea[], text[], bigint[], bigint[], bigint[], bigint[], bytea[], bytea[], bytea[]); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.index_store(log_ids bigint[], log_known bigint[], log_changes bigint[], log_lines bigint[], log_turns bigint[], log_failed_turns bigint[], log_costs bigint[], log_first_used bigint[], log_last_used bigint[], log_bad_lines bigint[], log_first_words bytea[], log_model bytea[], model_logs bigint[], model_hashes bigint[], key_logs bigint[], key_values bigint[], key_kinds bigint[], key_carried boolean[], key_tools bytea[], item_logs bigint[], item_lines bigint[], item_ordinals bigint[], item_turns bigint[], item_times bigint[], item_kinds bigint[], item_tools bytea[], item_words bytea[], item_terms text[], failure_logs bigint[], failure_turns bigint[], failure_codes bigint[], failure_times bigint[], failure_models bytea[], failure_kinds bytea[], failure_messages bytea[]) RETURNS integer
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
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


--
-- Name: line_hash(bigint, bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.line_hash(of_log bigint, its_number bigint) RETURNS text
    LANGUAGE plpgsql STABLE
    AS $$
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


--
-- Name: list_pending_logs(text, boolean, bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.list_pending_logs(after text, takes_live_ones boolean, most bigint) RETURNS TABLE(log_name text, dead_session bigint)
    LANGUAGE plpgsql
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    AS $$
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


--
-- Name: lock_checkpoints(bytea[]); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.lock_checkpoints(new_lines bytea[]) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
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


--
-- Name: lock_conversations(text[]); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.lock_conversations(conversations text[]) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    PERFORM pg_advisory_xact_lock('holds'::regclass::integer, key)
    FROM (SELECT DISTINCT hashtext(name) AS key FROM unnest(conversations) AS name ORDER BY 1) AS k;
END $$;


--
-- Name: lock_detached_logs(bigint[]); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.lock_detached_logs(ids bigint[]) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
BEGIN
    RETURN cardinality(ids) = (SELECT count(*) FROM (
        SELECT FROM detached_logs WHERE log = ANY (ids) AND owner = this_session()
        ORDER BY log FOR UPDATE) AS owned);
END $$;


--
-- Name: log_activity(text); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.log_activity(log_name text) RETURNS TABLE(size bigint, is_held boolean, server bigint)
    LANGUAGE sql
    AS $$
    SELECT (SELECT bytes FROM logs WHERE name = log_name),
        EXISTS (SELECT FROM holds WHERE conversation = log_name AND NOT is_waiting
                AND session_is_alive(session)),
        server
    FROM sessions WHERE session_is_alive(id) ORDER BY server;
$$;


--
-- Name: log_is_known(text); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.log_is_known(its_name text) RETURNS boolean
    LANGUAGE sql STABLE
    RETURN ((EXISTS (SELECT FROM tightbeam_sample.logs WHERE (logs.name = log_is_known.its_name))) OR (EXISTS (SELECT FROM tightbeam_sample.log_checkpoints WHERE (log_checkpoints.name = log_is_known.its_name))) OR (EXISTS (SELECT FROM tightbeam_sample.pending_logs WHERE (pending_logs.name = log_is_known.its_name))));


--
-- Name: log_version(text); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.log_version(its_name text) RETURNS text
    LANGUAGE sql STABLE
    RETURN (SELECT concat_ws(' '::text, logs.id, logs.lines, logs.bytes) AS concat_ws FROM tightbeam_sample.logs WHERE (logs.name = log_version.its_name));


--
-- Name: merge_old_days(bigint, bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.merge_old_days(most_sums bigint, budget_days bigint) RETURNS void
    LANGUAGE plpgsql
    AS $$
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


--
-- Name: model_totals(bigint, bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.model_totals(asking_writer bigint, most_days bigint) RETURNS TABLE(model text, day bigint, tokens numeric, others_tokens numeric)
    LANGUAGE sql STABLE
    AS $$
    SELECT model, day, tokens, others_tokens FROM (
        SELECT model, day, sum(tokens) AS tokens,
            coalesce(sum(tokens) FILTER (WHERE writer <> asking_writer), 0) AS others_tokens,
            rank() OVER (PARTITION BY model ORDER BY day DESC) AS age
        FROM model_tokens GROUP BY model, day) AS days
    WHERE age <= most_days
$$;


--
-- Name: note_server(bigint, text[], bigint[]); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.note_server(its_number bigint, conversations text[], ids bigint[]) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    PERFORM lock_conversations(conversations);
    UPDATE holds SET session = this_session()
    FROM unnest(conversations, ids) AS kept (conversation, id)
    WHERE holds.conversation = kept.conversation AND holds.id = kept.id;
    UPDATE sessions SET server = its_number WHERE id = this_session();
END $$;


--
-- Name: note_unindexed_change(); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.note_unindexed_change() RETURNS trigger
    LANGUAGE plpgsql
    SET search_path TO 'tightbeam_sample'
    AS $$
BEGIN
    IF TG_OP = 'TRUNCATE' THEN
        INSERT INTO unindexed_changes (log) SELECT id FROM logs;
    ELSE
        INSERT INTO unindexed_changes (log) VALUES (coalesce(NEW.id, OLD.id));
    END IF;
    RETURN NULL;
END $$;


--
-- Name: sessions; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.sessions (
    id bigint NOT NULL,
    replica text NOT NULL COLLATE pg_catalog."C",
    server bigint,
    began_ms bigint DEFAULT tightbeam_sample.now_ms() NOT NULL
);


--
-- Name: notification_channel(); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.notification_channel() RETURNS text
    LANGUAGE sql STABLE
    RETURN ('tightbeam_'::text || ('tightbeam_sample.sessions'::regclass)::oid);


--
-- Name: notify_replicas(text, text); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.notify_replicas(topic text, detail text) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    PERFORM pg_notify(notification_channel(), topic || ' ' || detail);
END $$;


--
-- Name: open_replica_address(); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.open_replica_address() RETURNS bigint
    LANGUAGE sql
    AS $$
    DELETE FROM replica_addresses WHERE session = this_session();
    INSERT INTO replica_addresses (session) VALUES (this_session()) RETURNING id;
$$;


--
-- Name: pause_clients(text[], bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.pause_clients(names text[], most bigint) RETURNS SETOF text
    LANGUAGE plpgsql
    AS $$
BEGIN
    LOCK TABLE paused_clients IN SHARE ROW EXCLUSIVE MODE;
    IF (SELECT count(*) FROM paused_clients WHERE name <> ALL (names))
        + cardinality(names) > most THEN
        RETURN NEXT NULL;
        RETURN;
    END IF;
    RETURN QUERY INSERT INTO paused_clients (name) SELECT unnest(names)
    ON CONFLICT DO NOTHING RETURNING name COLLATE "default";
    PERFORM notify_replicas('pauses', '');
END $$;


--
-- Name: put_in_inbox(text, bytea, bytea); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.put_in_inbox(its_key text, its_value bytea, its_summary bytea) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    IF its_value IS NULL THEN
        DELETE FROM inbox WHERE key = its_key;
    ELSE
        INSERT INTO inbox (key, value, summary) VALUES (its_key, its_value, its_summary)
        ON CONFLICT (key) DO UPDATE SET value = its_value, summary = its_summary;
    END IF;
END $$;


--
-- Name: rate_wait_ms(text, bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.rate_wait_ms(its_client text, per_minute bigint) RETURNS bigint
    LANGUAGE plpgsql
    AS $$
DECLARE
    now CONSTANT bigint := now_ms();
    oldest_ms bigint;
BEGIN
    SELECT at_ms INTO oldest_ms FROM client_requests
    WHERE client = its_client
        AND number = (SELECT last_request FROM limited_clients WHERE name = its_client)
            - per_minute + 1;
    IF oldest_ms > now THEN
        -- The database's clock has gone back, which must not stop the client for that long.
        UPDATE client_requests SET at_ms = now WHERE client = its_client AND at_ms > now;
    END IF;
    RETURN least(greatest(oldest_ms + 60000 - now, 0), 60000);
END $$;


--
-- Name: read_checkpoint_head(text[], bigint[]); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.read_checkpoint_head(names text[], ids bigint[]) RETURNS TABLE(head_seq bigint, head_hash text, head_state text, head_is_signed boolean, is_current boolean, entry_number bigint, entry_bytes bigint, entry_lines bigint, entry_hash text, entry_unchained_hash text)
    LANGUAGE plpgsql STABLE
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    AS $$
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


--
-- Name: read_log_parts(text[], bigint[], boolean[], bigint, boolean, bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.read_log_parts(names text[], afters bigint[], are_held boolean[], room bigint, is_room_strict boolean, line_max bigint) RETURNS SETOF tightbeam_sample.log_part
    LANGUAGE plpgsql STABLE
    AS $$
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


--
-- Name: read_logs(text[], bigint[], text[], bigint[], bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.read_logs(names text[], afters bigint[], conversations text[], hold_ids bigint[], line_max bigint) RETURNS SETOF tightbeam_sample.log_part
    LANGUAGE plpgsql
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    AS $$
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


--
-- Name: read_named_lines(bigint, bigint[], bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.read_named_lines(of_log bigint, numbers bigint[], line_max bigint) RETURNS SETOF bytea
    LANGUAGE plpgsql STABLE
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    AS $$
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


--
-- Name: release_inbox_lock(); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.release_inbox_lock() RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    UPDATE inbox_lock SET holder = NULL, term = term + 1 WHERE holder = this_session();
    IF FOUND THEN
        PERFORM notify_replicas('inbox_lock', '');
    END IF;
END $$;


--
-- Name: repair_log(text, text, text, bigint, bigint, text, bigint, text, bytea[]); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.repair_log(its_name text, its_conversation text, version text, repaired bigint, last_seq bigint, last_hash text, damaged bigint, damaged_file text, new_lines bytea[]) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
BEGIN
    IF NOT lock_checkpoints(new_lines) THEN
        RETURN NULL;
    END IF;
    PERFORM lock_conversations(ARRAY[its_conversation]);
    IF log_version(its_name) IS DISTINCT FROM version
        OR NOT lock_detached_logs(array_remove(ARRAY[repaired, damaged], 0)) THEN
        RETURN false;
    END IF;
    PERFORM detach_log(its_name);
    PERFORM attach_log(repaired, its_name, last_seq, last_hash);
    PERFORM attach_to_file(damaged, damaged_file) WHERE damaged <> 0;
    PERFORM add_checkpoints(new_lines);
    RETURN true;
END $$;


--
-- Name: replace_file(text, bytea, bytea); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.replace_file(file text, old_bytes bytea, new_bytes bytea) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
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


--
-- Name: reserve(bigint, jsonb); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.reserve(its_writer bigint, wanted jsonb) RETURNS void
    LANGUAGE plpgsql
    AS $$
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


--
-- Name: lines; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.lines (
    log bigint NOT NULL,
    number bigint NOT NULL,
    start bigint NOT NULL,
    bytes bytea NOT NULL
);
ALTER TABLE ONLY tightbeam_sample.lines ALTER COLUMN bytes SET COMPRESSION lz4;


--
-- Name: rest_of_log(bigint, bigint, bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.rest_of_log(of_log bigint, after bigint, most bigint) RETURNS bytea
    LANGUAGE sql STABLE
    RETURN (SELECT COALESCE((SELECT string_agg(lines.bytes, '\x'::bytea ORDER BY lines.number) AS string_agg FROM tightbeam_sample.lines WHERE ((lines.log = rest_of_log.of_log) AND (lines.number > rest_of_log.after))), '\x'::bytea) AS "coalesce" WHERE (((SELECT COALESCE(sum(length(lines.bytes)), (0)::bigint) AS "coalesce" FROM tightbeam_sample.lines WHERE ((lines.log = rest_of_log.of_log) AND (lines.number > rest_of_log.after))) <= most) AND (NOT (SELECT logs.was_appended_to FROM tightbeam_sample.logs WHERE (logs.id = rest_of_log.of_log)))));


--
-- Name: resume_client(text); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.resume_client(client text) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    DELETE FROM paused_clients WHERE name = client;
    PERFORM notify_replicas('pauses', '');
END $$;


--
-- Name: send_replica_message(bigint, bigint, text, bytea); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.send_replica_message(its_sender bigint, its_receiver bigint, its_topic text, its_body bytea) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    address bigint;
BEGIN
    FOR address IN
        INSERT INTO replica_messages (receiver, sender, topic, body)
        SELECT id, its_sender, its_topic, its_body FROM replica_addresses
        WHERE id = its_receiver OR (its_receiver = -1 AND id <> its_sender)
        RETURNING receiver
    LOOP
        PERFORM notify_replicas('replica_messages', address::text);
    END LOOP;
END $$;


--
-- Name: send_replica_messages(bigint, bigint[], text[], bytea[]); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.send_replica_messages(sender bigint, receivers bigint[], topics text[], bodies bytea[]) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM replica_addresses WHERE id = sender) THEN
        RETURN false;
    END IF;
    PERFORM send_replica_message(sender, receiver, topic, body)
    FROM unnest(receivers, topics, bodies) AS batch (receiver, topic, body);
    RETURN true;
END $$;


--
-- Name: this_session(); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.this_session() RETURNS bigint
    LANGUAGE sql STABLE
    RETURN (NULLIF(current_setting('tightbeam.session'::text, true), ''::text))::bigint;


--
-- Name: session_is_alive(bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.session_is_alive(id bigint) RETURNS boolean
    LANGUAGE sql
    RETURN CASE WHEN (id IS NULL) THEN false WHEN (id = tightbeam_sample.this_session()) THEN true ELSE (NOT pg_try_advisory_xact_lock_shared(id)) END;


--
-- Name: set_checkpoint_writer(boolean); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.set_checkpoint_writer(is_writer boolean) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
BEGIN
    PERFORM FROM checkpoint_head FOR UPDATE;
    DELETE FROM checkpoint_writers WHERE session = this_session() OR NOT session_is_alive(session);
    INSERT INTO checkpoint_writers SELECT this_session() WHERE is_writer;
    RETURN NOT EXISTS (SELECT FROM checkpoint_writers)
        AND NOT EXISTS (SELECT FROM pending_logs WHERE session <> this_session());
END $$;


--
-- Name: set_torn_aside(bigint, bigint, bytea, bigint, bigint, text, text); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.set_torn_aside(of_log bigint, after bigint, torn bytea, kept bigint, last_seq bigint, last_hash text, file text) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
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


--
-- Name: settle_pending_logs(text[], bigint[]); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.settle_pending_logs(names text[], sessions bigint[]) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    PERFORM FROM checkpoint_head FOR UPDATE;
    DELETE FROM pending_logs WHERE name = ANY (names) AND session = ANY (sessions);
END $$;


--
-- Name: shared_totals(bigint, bigint, text, text, bigint, bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.shared_totals(its_writer bigint, since bigint, only_client text, known_version text, most_days bigint, most_model_days bigint) RETURNS TABLE(kind text, name text, day bigint, tokens bigint, cost bigint, recent_for_ms bigint)
    LANGUAGE plpgsql
    SET plan_cache_mode TO 'force_custom_plan'
    AS $$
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


--
-- Name: store_limits(jsonb); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.store_limits(batch jsonb) RETURNS text
    LANGUAGE plpgsql
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    AS $$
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


--
-- Name: take_hold(text, bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.take_hold(wanted text, hold bigint) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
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


--
-- Name: take_inbox_lock(bigint, boolean); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.take_inbox_lock(known_term bigint, spares_dead_holder boolean, OUT is_held boolean, OUT present_term bigint) RETURNS record
    LANGUAGE plpgsql
    AS $$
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


--
-- Name: take_place(bigint, jsonb); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.take_place(its_writer bigint, wanted jsonb) RETURNS jsonb
    LANGUAGE plpgsql
    AS $$
DECLARE
    its_client text COLLATE "C" := wanted->>'client';
    its_number bigint := wanted->'number';
    decision jsonb := jsonb_build_object('number', its_number);
    wait_ms bigint;
BEGIN
    IF EXISTS (SELECT FROM places WHERE writer = its_writer AND number = its_number) THEN
        RETURN decision;
    END IF;
    IF wanted ? 'per_minute' THEN
        wait_ms := rate_wait_ms(its_client, (wanted->'per_minute')::bigint);
        IF wait_ms > 0 THEN
            RETURN decision || jsonb_build_object('wait_ms', wait_ms);
        END IF;
    END IF;
    IF wanted ? 'concurrency' THEN
        IF (SELECT count(*) FROM places
            WHERE client = its_client AND writer IN (SELECT id FROM live_writers))
            >= (wanted->'concurrency')::bigint THEN
            RETURN decision || '{"is_full": true}';
        END IF;
    END IF;
    IF wanted ? 'per_minute' THEN
        PERFORM count_request(its_client);
    END IF;
    INSERT INTO places VALUES (its_writer, its_number, its_client);
    RETURN decision;
END $$;


--
-- Name: take_replica_messages(bigint, bigint, bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.take_replica_messages(address bigint, max_count bigint, max_bytes bigint) RETURNS TABLE(sender bigint, topic text, body bytea)
    LANGUAGE sql
    AS $$
    WITH oldest AS (
        SELECT id, sum(length(body)) OVER (ORDER BY id) - length(body) AS start
        FROM replica_messages WHERE receiver = address ORDER BY id LIMIT max_count
    ), taken AS (
        DELETE FROM replica_messages
        WHERE receiver = address AND id IN (SELECT id FROM oldest WHERE start < max_bytes)
        RETURNING id, sender, topic, body
    )
    SELECT sender, topic, body FROM taken ORDER BY id;
$$;


--
-- Name: tidy_limits(bigint, bigint, bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.tidy_limits(most_model_days bigint, most_sums bigint, budget_days bigint) RETURNS void
    LANGUAGE plpgsql
    AS $$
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


--
-- Name: unindex_log(); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.unindex_log() RETURNS trigger
    LANGUAGE plpgsql
    SET search_path TO 'tightbeam_sample'
    AS $$
BEGIN
    IF to_regclass('index_logs') IS NOT NULL THEN
        DELETE FROM index_logs WHERE id = OLD.id;
    END IF;
    RETURN NEW;
END $$;


--
-- Name: write_checkpoint(text[], bytea[]); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.write_checkpoint(names text[], new_lines bytea[]) RETURNS boolean
    LANGUAGE plpgsql
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    AS $$
BEGIN
    IF NOT lock_checkpoints(new_lines) THEN
        RETURN false;
    END IF;
    PERFORM add_checkpoints(new_lines);
    DELETE FROM pending_logs WHERE name = ANY (names) AND session = this_session();
    RETURN true;
END $$;


--
-- Name: write_inbox(text[], bytea[], bytea[], bigint[], bigint); Type: FUNCTION; Schema: tightbeam_sample; Owner: -
--

CREATE FUNCTION tightbeam_sample.write_inbox(keys text[], contents bytea[], summaries bytea[], numbers bigint[], its_term bigint) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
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


--
-- Name: answers; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.answers (
    key uuid NOT NULL,
    conversation text NOT NULL COLLATE pg_catalog."C"
);


--
-- Name: background_indexer; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.background_indexer (
    id bigint NOT NULL,
    until_ms bigint NOT NULL
);


--
-- Name: writers; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.writers (
    id bigint NOT NULL,
    session bigint,
    last_change bigint DEFAULT 0 NOT NULL,
    revision bigint DEFAULT 0 NOT NULL,
    seen_ms bigint DEFAULT tightbeam_sample.now_ms() NOT NULL
)
WITH (fillfactor='20');


--
-- Name: live_writers; Type: VIEW; Schema: tightbeam_sample; Owner: -
--

CREATE VIEW tightbeam_sample.live_writers AS
 SELECT writers.id
   FROM tightbeam_sample.writers
  WHERE ((writers.session IS NOT NULL) AND tightbeam_sample.session_is_alive(writers.session));


--
-- Name: reservations; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.reservations (
    writer bigint NOT NULL,
    number bigint NOT NULL,
    client text NOT NULL COLLATE pg_catalog."C",
    day bigint NOT NULL,
    tokens numeric NOT NULL,
    cost_nano_usd numeric NOT NULL,
    change jsonb NOT NULL,
    made_ms bigint DEFAULT tightbeam_sample.now_ms() NOT NULL
);


--
-- Name: spending; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.spending (
    client text NOT NULL COLLATE pg_catalog."C",
    day bigint NOT NULL,
    model text NOT NULL COLLATE pg_catalog."C",
    origin numeric DEFAULT 0 NOT NULL,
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
    estimated_nano_usd numeric NOT NULL
)
WITH (fillfactor='50');


--
-- Name: budget_items; Type: VIEW; Schema: tightbeam_sample; Owner: -
--

CREATE VIEW tightbeam_sample.budget_items AS
 SELECT spending.client,
    spending.day,
    'spent'::text AS kind,
    spending.writer,
    spending.changed_ms,
    ((spending.input_tokens + spending.output_tokens) + spending.estimated_tokens) AS tokens,
    spending.cost_nano_usd
   FROM tightbeam_sample.spending
UNION ALL
 SELECT reservations.client,
    reservations.day,
        CASE
            WHEN (reservations.writer IN ( SELECT live_writers.id
               FROM tightbeam_sample.live_writers)) THEN 'reserved'::text
            ELSE 'abandoned'::text
        END AS kind,
    reservations.writer,
    reservations.made_ms AS changed_ms,
    reservations.tokens,
    reservations.cost_nano_usd
   FROM tightbeam_sample.reservations;


--
-- Name: checkpoint_writers; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.checkpoint_writers (
    session bigint NOT NULL
);


--
-- Name: checkpoints; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.checkpoints (
    number bigint NOT NULL,
    start bigint NOT NULL,
    bytes bytea NOT NULL
);


--
-- Name: client_requests; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.client_requests (
    client text NOT NULL COLLATE pg_catalog."C",
    number bigint NOT NULL,
    at_ms bigint NOT NULL
);


--
-- Name: detached_logs; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.detached_logs (
    log bigint NOT NULL,
    owner bigint,
    conversation text NOT NULL COLLATE pg_catalog."C"
);


--
-- Name: erasure_pauses; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.erasure_pauses (
    erasure bigint NOT NULL,
    session bigint NOT NULL,
    was_in_use boolean NOT NULL
);


--
-- Name: erasures; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.erasures (
    id bigint NOT NULL,
    conversation text NOT NULL COLLATE pg_catalog."C",
    owner bigint NOT NULL,
    expires_ms bigint NOT NULL
);


--
-- Name: erasures_id_seq; Type: SEQUENCE; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE tightbeam_sample.erasures ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME tightbeam_sample.erasures_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: holds; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.holds (
    conversation text NOT NULL COLLATE pg_catalog."C",
    id bigint NOT NULL,
    session bigint NOT NULL,
    is_waiting boolean NOT NULL,
    since timestamp with time zone DEFAULT clock_timestamp() NOT NULL
);


--
-- Name: imported_state_files; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.imported_state_files (
    name text NOT NULL COLLATE pg_catalog."C",
    bytes bytea NOT NULL,
    origin bytea NOT NULL,
    state_hash text NOT NULL
);


--
-- Name: inbox; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.inbox (
    key text NOT NULL COLLATE pg_catalog."C",
    "position" bigint NOT NULL,
    value bytea NOT NULL,
    summary bytea
);


--
-- Name: inbox_lock; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.inbox_lock (
    holder bigint,
    term bigint NOT NULL,
    written bigint NOT NULL
);


--
-- Name: inbox_position_seq; Type: SEQUENCE; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE tightbeam_sample.inbox ALTER COLUMN "position" ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME tightbeam_sample.inbox_position_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: index_failures; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.index_failures (
    id bigint NOT NULL,
    log bigint NOT NULL,
    client text NOT NULL COLLATE pg_catalog."C",
    turn bigint NOT NULL,
    code bigint NOT NULL,
    time_ms bigint NOT NULL,
    model bytea NOT NULL,
    kind bytea NOT NULL,
    message bytea NOT NULL
);


--
-- Name: index_failures_id_seq; Type: SEQUENCE; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE tightbeam_sample.index_failures ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME tightbeam_sample.index_failures_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: index_items; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.index_items (
    id bigint NOT NULL,
    log bigint NOT NULL,
    line bigint NOT NULL,
    ordinal bigint NOT NULL,
    turn bigint NOT NULL,
    time_ms bigint NOT NULL,
    kind bigint NOT NULL,
    tool bytea NOT NULL,
    words bytea NOT NULL,
    terms integer[] NOT NULL
);
ALTER TABLE ONLY tightbeam_sample.index_items ALTER COLUMN words SET STATISTICS 0;
ALTER TABLE ONLY tightbeam_sample.index_items ALTER COLUMN terms SET STATISTICS 0;


--
-- Name: index_items_id_seq; Type: SEQUENCE; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE tightbeam_sample.index_items ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME tightbeam_sample.index_items_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: index_keys; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.index_keys (
    log bigint NOT NULL,
    key bigint NOT NULL,
    kind bigint NOT NULL,
    is_carried boolean NOT NULL,
    tool bytea NOT NULL
);


--
-- Name: index_logs; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.index_logs (
    id bigint NOT NULL,
    name text NOT NULL COLLATE pg_catalog."C",
    client text GENERATED ALWAYS AS (
CASE
    WHEN (name ~~ '%/%'::text) THEN split_part(name, '/'::text, 1)
    ELSE 'default'::text
END) STORED NOT NULL COLLATE pg_catalog."C",
    is_listed boolean GENERATED ALWAYS AS (((lines > 0) AND (name !~~ '%.router'::text))) STORED NOT NULL,
    lines bigint DEFAULT 0 NOT NULL,
    bytes bigint DEFAULT 0 NOT NULL,
    turns bigint DEFAULT 0 NOT NULL,
    failed_turns bigint DEFAULT 0 NOT NULL,
    cost bigint DEFAULT 0 NOT NULL,
    first_used bigint DEFAULT 0 NOT NULL,
    last_used bigint DEFAULT 0 NOT NULL,
    bad_lines bigint DEFAULT 0 NOT NULL,
    first_words bytea,
    model bytea DEFAULT '\x'::bytea NOT NULL,
    models bigint[] DEFAULT '{}'::bigint[] NOT NULL
);


--
-- Name: last_uses; Type: VIEW; Schema: tightbeam_sample; Owner: -
--

CREATE VIEW tightbeam_sample.last_uses AS
 SELECT logs.name,
    tightbeam_sample.log_version(logs.name) AS version,
        CASE
            WHEN logs.was_appended_to THEN logs.changed_ms
            ELSE (0)::bigint
        END AS appended_ms,
    ( SELECT substr(lines.bytes, 1, 64) AS substr
           FROM tightbeam_sample.lines
          WHERE ((lines.log = logs.id) AND ((length(lines.bytes) > 64) OR (btrim(lines.bytes, '\x20090d0a'::bytea) <> '\x'::bytea)))
          ORDER BY lines.number DESC
         LIMIT 1) AS line_start
   FROM tightbeam_sample.logs
  WHERE (logs.name !~~ '%.router'::text);


--
-- Name: limited_clients; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.limited_clients (
    name text NOT NULL COLLATE pg_catalog."C",
    last_request bigint DEFAULT 0 NOT NULL,
    last_deleted bigint DEFAULT 0 NOT NULL
)
WITH (fillfactor='20');


--
-- Name: logs_id_seq; Type: SEQUENCE; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE tightbeam_sample.logs ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME tightbeam_sample.logs_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: model_tokens; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.model_tokens (
    model text NOT NULL COLLATE pg_catalog."C",
    day bigint NOT NULL,
    writer bigint NOT NULL,
    tokens numeric NOT NULL
)
WITH (fillfactor='20');


--
-- Name: open_erasures; Type: VIEW; Schema: tightbeam_sample; Owner: -
--

CREATE VIEW tightbeam_sample.open_erasures AS
 SELECT erasures.id,
    erasures.conversation
   FROM tightbeam_sample.erasures
  WHERE (tightbeam_sample.session_is_alive(erasures.owner) AND (erasures.expires_ms > tightbeam_sample.now_ms()));


--
-- Name: paused_clients; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.paused_clients (
    name text NOT NULL COLLATE pg_catalog."C",
    "position" bigint NOT NULL
);


--
-- Name: paused_clients_position_seq; Type: SEQUENCE; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE tightbeam_sample.paused_clients ALTER COLUMN "position" ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME tightbeam_sample.paused_clients_position_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: places; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.places (
    writer bigint NOT NULL,
    number bigint NOT NULL,
    client text NOT NULL COLLATE pg_catalog."C"
);


--
-- Name: points; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.points (
    name text NOT NULL COLLATE pg_catalog."C",
    log bigint NOT NULL,
    number bigint NOT NULL,
    hash text NOT NULL,
    bytes bytea NOT NULL
);


--
-- Name: replica_addresses; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.replica_addresses (
    id bigint NOT NULL,
    session bigint NOT NULL
);


--
-- Name: replica_addresses_id_seq; Type: SEQUENCE; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE tightbeam_sample.replica_addresses ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME tightbeam_sample.replica_addresses_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: replica_messages; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE UNLOGGED TABLE tightbeam_sample.replica_messages (
    receiver bigint NOT NULL,
    id bigint NOT NULL,
    sender bigint NOT NULL,
    sent_ms bigint DEFAULT tightbeam_sample.now_ms() NOT NULL,
    topic text NOT NULL,
    body bytea NOT NULL
);


--
-- Name: replica_messages_id_seq; Type: SEQUENCE; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE tightbeam_sample.replica_messages ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME tightbeam_sample.replica_messages_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: retention_clock; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.retention_clock (
    is_the_row boolean DEFAULT true NOT NULL,
    clock text NOT NULL,
    CONSTRAINT retention_clock_is_the_row_check CHECK (is_the_row)
);


--
-- Name: session_processes; Type: VIEW; Schema: tightbeam_sample; Owner: -
--

CREATE VIEW tightbeam_sample.session_processes AS
 SELECT sessions.id,
    sessions.replica,
    locks.pid
   FROM (tightbeam_sample.sessions
     JOIN pg_locks locks ON (((locks.locktype = 'advisory'::text) AND (locks.mode = 'ExclusiveLock'::text) AND locks.granted AND (locks.database = ( SELECT pg_database.oid
           FROM pg_database
          WHERE (pg_database.datname = current_database()))) AND (locks.objsubid = 1) AND ((((locks.classid)::bigint << 32) | (locks.objid)::bigint) = sessions.id))));


--
-- Name: tightbeam_schema; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.tightbeam_schema (
    version bigint NOT NULL,
    compatible_from bigint NOT NULL
);


--
-- Name: unindexed_changes; Type: TABLE; Schema: tightbeam_sample; Owner: -
--

CREATE TABLE tightbeam_sample.unindexed_changes (
    log bigint NOT NULL,
    number bigint NOT NULL
);


--
-- Name: unindexed_changes_number_seq; Type: SEQUENCE; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE tightbeam_sample.unindexed_changes ALTER COLUMN number ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME tightbeam_sample.unindexed_changes_number_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Data for Name: answers; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.answers (key, conversation) FROM stdin;
\.


--
-- Data for Name: background_indexer; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.background_indexer (id, until_ms) FROM stdin;
0	0
\.


--
-- Data for Name: checkpoint_head; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.checkpoint_head (number, bytes, seq, hash, state, is_signed, logs_cost) FROM stdin;
2	1601	2	b22e16ebb6ee1b85be7a365e6561ab7b7b07b3b91e72f21d646815c8e0432460	running	f	49775
\.


--
-- Data for Name: checkpoint_writers; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.checkpoint_writers (session) FROM stdin;
1399467842853515163
\.


--
-- Data for Name: checkpoints; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.checkpoints (number, start, bytes) FROM stdin;
1	0	\\x7b2268656164223a7b2276223a312c22736571223a312c227473223a22323032372d30312d30325431343a33333a33372e3937355a222c227374617465223a2272756e6e696e67222c2270726576223a2230303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030222c226c6f67735f68617368223a2265336230633434323938666331633134396166626634633839393666623932343237616534316534363439623933346361343935393931623738353262383535227d2c226c6f6773223a5b5d7d0a
2	238	\\x7b2268656164223a7b2276223a312c22736571223a322c227473223a22323032372d30312d30325431343a33333a33382e3237315a222c227374617465223a2272756e6e696e67222c2270726576223a2263633166653332643338323135326566366134353166383761356134653734663134623663363165363866393731373931646632363136373163363035373266222c226c6f67735f68617368223a2266303631343862393061666234393135653963376138653837666237623061316139343164386537323838653462646665366464636239353861363066363735227d2c226c6f6773223a5b7b226c6f67223a22746f6f6c732d616e7468726f706963222c226279746573223a333734342c226c696e6573223a392c2268617368223a2265633664313363653135626539303531326236643564373063346631363134613339663630386566623139356237633030313561633462636662636639626136222c2273616c74223a223732613734313766326432643936623537363232346266383862653339643336227d2c7b226c6f67223a22746f6f6c732d6f70656e6169222c226279746573223a353136362c226c696e6573223a31362c2268617368223a2230653462613963386330623061636536623139323135343938636665633439633135303033613266356536336366333863356334616634316133323964323261222c2273616c74223a226436386363326461663237343236376439363131326630343837363961616237227d2c7b226c6f67223a22746f6f6c732d67656d696e69222c226279746573223a333335302c226c696e6573223a392c2268617368223a2236646366316430366631633033343930623938623533333566383034643531373233336566613236306662393166623737353265643036633137633532613032222c2273616c74223a223063333732383837386535316264623538383062346638643538393466636639227d2c7b226c6f67223a226661696c75726573222c226279746573223a343133362c226c696e6573223a31382c2268617368223a2239333539333633313133333066376439383763383136613261646139353831633563363062626235656265343761646439316261346236636235363336333132222c2273616c74223a223862363231363664363335643765333961656430336666353566393736313533227d2c7b226c6f67223a2277696e646f77222c226279746573223a323732332c226c696e6573223a392c2268617368223a2238346564656261656463663634393430653336656637333261656533366361626465376331613334636163343966333263353365643539356562646533646638222c2273616c74223a223964616237363033333566663230346235393833363133396564653763636162227d2c7b226c6f67223a22756e616e7377657265642d63616c6c222c226279746573223a313039392c226c696e6573223a342c2268617368223a2231656336306439336233663539366337663331633338623162323137643337396330663839326233316636643733363638643333623762623231646566393237222c2273616c74223a223338666231323536656661613537666132366337353762323432616139336135227d2c7b226c6f67223a2264656661756c74222c226279746573223a3838352c226c696e6573223a342c2268617368223a2265323736643538353965393635623835666637373731333930626636343231383735653962383339623535346638393233646263383535633335303030633965222c2273616c74223a223736303433623831346634373831306532643462653337383237383863306435227d5d7d0a
\.


--
-- Data for Name: client_requests; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.client_requests (client, number, at_ms) FROM stdin;
\.


--
-- Data for Name: detached_logs; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.detached_logs (log, owner, conversation) FROM stdin;
\.


--
-- Data for Name: erasure_pauses; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.erasure_pauses (erasure, session, was_in_use) FROM stdin;
\.


--
-- Data for Name: erasures; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.erasures (id, conversation, owner, expires_ms) FROM stdin;
\.


--
-- Data for Name: files; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.files (name, "position", bytes) FROM stdin;
\.


--
-- Data for Name: holds; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.holds (conversation, id, session, is_waiting, since) FROM stdin;
\.


--
-- Data for Name: imported_state_files; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.imported_state_files (name, bytes, origin, state_hash) FROM stdin;
\.


--
-- Data for Name: inbox; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.inbox (key, "position", value, summary) FROM stdin;
agent/subscribed	1	\\x7b2274696d65223a313739383930303431383335377d	\N
seen/881552e7b696552f9844c6c257f2375f	2	\\x7b2274696d65223a313739383930303431383336327d	\N
reply/2e2eccb6ace782d2c89d04cfd752bd8d	6	\\x7b2274696d65223a313739383930303431383336322c226368616e6e656c223a2263686174222c2263686174223a224431222c226d6573736167655f6964223a226d31222c22636f6e766572736174696f6e223a22636861742d44312d64306263626538333338633361653433222c2274657874223a224e6f742079657420706f737465642e227d	\N
seen/17b895746d854b9ef28e390b9d89fd76	8	\\x7b2274696d65223a313739383930303431383337327d	\N
message/17b895746d854b9ef28e390b9d89fd76	9	\\x7b2274696d65223a313739383930303431383337322c226368616e6e656c223a2263686174222c2263686174223a224432222c226d6573736167655f6964223a226d32222c2273656e646572223a225531222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a2261205c2271756f74655c222c2061205c5c2c2061202f2c2061207461625c742c2061204e554c205c75303030302c2044454c207f2c20e280a82c20c3a920616e6420f09f98805c6e227d2c7b2274797065223a22696d616765222c226d656469615f74797065223a22696d6167652f706e67222c2264617461223a226956424f5277304b47676f414141414e535568455567414141414541414141424341414141414136667074564141414144556c4551565234415145434150332f41414141416741426667554e306741414141424a52553545726b4a6767673d3d227d5d7d	\N
progress/17b895746d854b9ef28e390b9d89fd76	10	\\x7b2274696d65223a313739383930303431383337332c2264656c69766572696573223a312c22756e6465725f776179223a747275652c226c6f73745f6c656164657273223a302c227265706c6965645f7475726e223a302c22636f6e766572736174696f6e223a22636861742d44322d39323936613635393639653131303664227d	\N
\.


--
-- Data for Name: inbox_lock; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.inbox_lock (holder, term, written) FROM stdin;
1399467842853515163	1	6
\.


--
-- Data for Name: index_failures; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.index_failures (id, log, client, turn, code, time_ms, model, kind, message) FROM stdin;
1	4	default	2	400	1798900418194	\\x6d61696e	\\x6f74686572	\\x6d657373616765732e322e636f6e74656e742e303a2072656675736564
2	4	default	3	529	1798900418198	\\x6d61696e	\\x6f74686572	\\x4f7665726c6f61646564
3	5	default	2	400	1798900418231	\\x6d61696e	\\x746f6f5f6c6f6e67	\\x70726f6d707420697320746f6f206c6f6e673a2033303020746f6b656e73203e20323030206d6178696d756d
\.


--
-- Data for Name: index_items; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.index_items (id, log, line, ordinal, turn, time_ms, kind, tool, words, terms) FROM stdin;
1	1	4	0	1	1798900418037	0	\\x	\\x20612071756f74652061205c2061202f2061207461622061206e756c2064656c206520616e6420f09f988020	{-2998168,77295347,225598497,254395047,418852430,705468255,847805401,866293257,1117775257,1331269196,1493964765,1611408098,1678518574}
2	1	5	0	1	1798900418047	1	\\x	\\x206c6f6f6b696e6720	{-2998168,77295347,1117775257,1426478203}
3	1	5	1	1	1798900418047	2	\\x62617368	\\x20636f6d6d616e64206c7320	{-2998168,77295347,324618932,749614217,1117775257,1446109161}
4	1	5	2	1	1798900418047	2	\\x62617368	\\x	{-2998168,77295347,749614217,1117775257}
5	1	7	0	2	1798900418053	3	\\x62617368	\\x20726561646d6520	{-2998168,77295347,749614217,1117775257,1242013864}
6	1	8	0	2	1798900418053	3	\\x62617368	\\x206e6f20	{-2998168,77295347,749614217,1117775257,1647734779}
7	1	9	0	2	1798900418056	1	\\x	\\x20612071756f74652061205c2061202f2061207461622061206e756c2064656c206520616e6420f09f988020	{-2998168,77295347,225598497,254395047,418852430,705468255,847805401,866293257,1117775257,1331269196,1493964765,1611408098,1678518574}
8	2	4	0	1	1798900418062	0	\\x	\\x20612071756f74652061205c2061202f2061207461622061206e756c2064656c206520616e6420f09f988020	{-2998168,77295347,225598497,254395047,418852430,705468255,847805401,866293257,1331269196,1493964765,1611408098,1678518574,1839448720}
9	2	5	0	1	1798900418068	1	\\x	\\x206c6f6f6b696e6720	{-2998168,77295347,1426478203,1839448720}
10	2	5	1	1	1798900418068	2	\\x62617368	\\x20636f6d6d616e64206c7320	{-2998168,77295347,324618932,749614217,1446109161,1839448720}
11	2	5	2	1	1798900418068	2	\\x62617368	\\x	{-2998168,77295347,749614217,1839448720}
12	2	7	0	2	1798900418085	3	\\x62617368	\\x20726561646d6520	{-2998168,77295347,749614217,1242013864,1839448720}
13	2	8	0	2	1798900418085	3	\\x62617368	\\x206e6f20	{-2998168,77295347,749614217,1647734779,1839448720}
14	2	9	0	2	1798900418091	1	\\x	\\x20612071756f74652061205c2061202f2061207461622061206e756c2064656c206520616e6420f09f988020	{-2998168,77295347,225598497,254395047,418852430,705468255,847805401,866293257,1331269196,1493964765,1611408098,1678518574,1839448720}
15	2	11	0	3	1798900418155	0	\\x	\\x20612071756f74652061205c2061202f2061207461622061206e756c2064656c206520616e6420f09f988020	{-2998168,77295347,225598497,254395047,418852430,705468255,847805401,866293257,1331269196,1493964765,1611408098,1678518574,1839448720}
16	2	12	0	3	1798900418162	1	\\x	\\x206c6f6f6b696e6720	{-2998168,77295347,1426478203,1839448720}
17	2	12	1	3	1798900418162	2	\\x62617368	\\x20636f6d6d616e64206c7320	{-2998168,77295347,324618932,749614217,1446109161,1839448720}
18	2	12	2	3	1798900418162	2	\\x62617368	\\x	{-2998168,77295347,749614217,1839448720}
19	2	14	0	4	1798900418167	3	\\x62617368	\\x20726561646d6520	{-2998168,77295347,749614217,1242013864,1839448720}
20	2	15	0	4	1798900418167	3	\\x62617368	\\x206e6f20	{-2998168,77295347,749614217,1647734779,1839448720}
21	2	16	0	4	1798900418175	1	\\x	\\x20612071756f74652061205c2061202f2061207461622061206e756c2064656c206520616e6420f09f988020	{-2998168,77295347,225598497,254395047,418852430,705468255,847805401,866293257,1331269196,1493964765,1611408098,1678518574,1839448720}
22	3	4	0	1	1798900418115	0	\\x	\\x20612071756f74652061205c2061202f2061207461622061206e756c2064656c206520616e6420f09f988020	{-2998168,77295347,225598497,254395047,418852430,705468255,847805401,866293257,1178198835,1331269196,1493964765,1611408098,1678518574}
23	3	5	0	1	1798900418126	1	\\x	\\x206c6f6f6b696e6720	{-2998168,77295347,1178198835,1426478203}
24	3	5	1	1	1798900418126	2	\\x62617368	\\x20636f6d6d616e64206c7320	{-2998168,77295347,324618932,749614217,1178198835,1446109161}
25	3	5	2	1	1798900418126	2	\\x62617368	\\x	{-2998168,77295347,749614217,1178198835}
26	3	7	0	2	1798900418138	3	\\x62617368	\\x20726561646d6520	{-2998168,77295347,749614217,1178198835,1242013864}
27	3	8	0	2	1798900418138	3	\\x62617368	\\x206e6f20	{-2998168,77295347,749614217,1178198835,1647734779}
28	3	9	0	2	1798900418142	1	\\x	\\x20612071756f74652061205c2061202f2061207461622061206e756c2064656c206520616e6420f09f988020	{-2998168,77295347,225598497,254395047,418852430,705468255,847805401,866293257,1178198835,1331269196,1493964765,1611408098,1678518574}
29	4	3	0	1	1798900418180	0	\\x	\\x206b65707420	{-2998168,77295347,166770205,1751205723}
30	4	4	0	1	1798900418185	1	\\x	\\x206f6b20	{-2998168,77295347,166770205,1714698160}
31	4	7	0	2	1798900418186	0	\\x	\\x2064726f7070656420	{-2998168,77295347,166770205,1081624615}
32	4	10	0	3	1798900418195	0	\\x	\\x206661696c6564207468656e207265747269656420	{-2998168,77295347,166770205,507072257,1621938102,1696786808}
33	4	15	0	4	1798900418202	1	\\x	\\x2063757420736820	{-2998168,77295347,166770205,1062342495,1985359301}
34	4	17	0	5	1798900418208	0	\\x	\\x2063616e63656c6c656420	{-2998168,73267230,77295347,166770205}
35	4	18	0	5	1798900418215	1	\\x	\\x206e657665722066696e697368656420	{-2998168,77295347,166770205,180965514,769750693}
36	5	2	0	1	1798900418220	0	\\x	\\x207468697320697320746865206f6c646573742065786368616e6765207468697320697320746865206f6c646573742065786368616e6765207468697320697320746865206f6c646573742065786368616e6765207468697320697320746865206f6c646573742065786368616e6765207468697320697320746865206f6c646573742065786368616e6765207468697320697320746865206f6c646573742065786368616e6765207468697320697320746865206f6c646573742065786368616e6765207468697320697320746865206f6c646573742065786368616e6765207468697320697320746865206f6c646573742065786368616e6765207468697320697320746865206f6c646573742065786368616e6765207468697320697320746865206f6c646573742065786368616e6765207468697320697320746865206f6c646573742065786368616e6765207468697320697320746865206f6c646573742065786368616e6765207468697320697320746865206f6c646573742065786368616e6765207468697320697320746865206f6c646573742065786368616e6765207468697320697320746865206f6c646573742065786368616e6765207468697320697320746865206f6c646573742065786368616e6765207468697320697320746865206f6c646573742065786368616e6765207468697320697320746865206f6c646573742065786368616e6765207468697320697320746865206f6c646573742065786368616e676520	{-2998168,77295347,873378334,1312329494,1481734864,1512821379,1692658529,1875342625}
37	5	3	0	1	1798900418226	1	\\x	\\x206f6b20	{-2998168,77295347,1714698160,1875342625}
38	5	5	0	2	1798900418227	0	\\x	\\x206e6577657220	{-2998168,77295347,261783212,1875342625}
39	5	9	0	3	1798900418237	1	\\x	\\x206f6b20	{-2998168,77295347,1714698160,1875342625}
40	6	3	0	1	1798900418240	0	\\x	\\x2072756e20697420	{-2998168,77295347,718098123,1194886161,1846011736}
41	6	4	0	1	1798900418247	2	\\x62617368	\\x207a2031323334353637383930313233343536373839303132332061203120313020636f6d6d616e64206c73206520	{-2998168,77295347,324618932,468396613,749614217,873244445,1446109161,1611408098,1678518574,1846011736,2104860837,2131514287}
42	7	2	0	1	1798900418249	0	\\x	\\x206265666f72652074686520726573657420	{-2998168,77295347,873378334,944111423,1695364033,2006793962}
43	7	3	0	1	1798900418255	1	\\x	\\x206f6b20	{-2998168,77295347,1714698160,2006793962}
44	7	7	0	3	1798900418275	0	\\x	\\x20636f756e7420	{-2998168,77295347,967958005,2006793962}
45	7	8	0	3	1798900418277	1	\\x	\\x20746872656520	{-2998168,77295347,143000517,2006793962}
46	7	11	0	4	1798900418290	0	\\x	\\x20776869636820636f6c6f757220	{-2998168,33939710,77295347,148040931,2006793962}
47	7	13	0	5	1798900418308	1	\\x	\\x2072656420	{-2998168,77295347,1089765597,2006793962}
48	7	15	0	6	1798900418313	0	\\x	\\x207468616e6b7320	{-2998168,77295347,1055736242,2006793962}
\.


--
-- Data for Name: index_keys; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.index_keys (log, key, kind, is_carried, tool) FROM stdin;
7	137652448339440692	1	f	\\x
7	724626037732736103	3	f	\\x
7	777023465581941071	1	f	\\x
7	24355306235772871	3	f	\\x
7	647203557954388631	1	f	\\x
7	1072198020118281252	3	f	\\x
7	112295799739458627	1	f	\\x
6	377512164901119910	0	f	\\x62617368
6	443335326597896388	3	f	\\x
6	996840460549095460	1	f	\\x
5	1148440657005420050	1	f	\\x
5	1072198020118281252	3	f	\\x
5	657017260591120280	1	f	\\x
4	1114650321861713816	3	f	\\x
4	1102556101235177329	1	f	\\x
4	528290045162891404	3	f	\\x
4	360325706929991084	1	f	\\x
4	239136279160586020	1	f	\\x
4	1072198020118281252	3	f	\\x
4	281837229853214112	1	f	\\x
3	151628758652368615	3	f	\\x
3	902850738730085343	0	f	\\x
3	723526879163745699	0	f	\\x
3	773467007134315826	0	f	\\x62617368
3	923186130782076986	3	f	\\x
3	76488647533128722	0	f	\\x62617368
3	318865025027289024	3	f	\\x
3	1121610494509886297	3	f	\\x
3	413931328477455663	1	f	\\x
2	943944585834676220	0	f	\\x
2	1121369033952715496	0	f	\\x
2	395382091725709703	0	f	\\x62617368
2	731005723687661683	3	f	\\x
2	490566235034868473	0	f	\\x62617368
2	1101321557715175619	3	f	\\x
2	151628758652368615	3	f	\\x
2	422269011320680723	0	f	\\x
2	529160374567777488	0	f	\\x
2	1135400466429314152	0	f	\\x62617368
2	600265837665892065	3	f	\\x
2	1073276392657415954	0	f	\\x62617368
2	1149880388709593422	3	f	\\x
2	1121610494509886297	3	f	\\x
2	413931328477455663	1	f	\\x
1	151628758652368615	3	f	\\x
1	596591234680036041	0	f	\\x
1	710779134099217817	0	f	\\x
1	1047732666645274111	0	f	\\x62617368
1	914679486312675553	3	f	\\x
1	474560443149231326	0	f	\\x62617368
1	1112417301107956945	3	f	\\x
1	1121610494509886297	3	f	\\x
1	413931328477455663	1	f	\\x
\.


--
-- Data for Name: index_logs; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.index_logs (id, name, lines, bytes, turns, failed_turns, cost, first_used, last_used, bad_lines, first_words, model, models) FROM stdin;
1	tools-anthropic	9	3744	2	0	0	1798900418037	1798900418056	0	\\x61202271756f7465222c2061205c2c2061202f2c206120746162202c2061204e554c20002c2044454c207f2c20e280a82c20c3a920616e6420f09f9880	\\x6d61696e	{60486366386352190}
2	tools-openai	16	5166	4	0	0	1798900418062	1798900418175	0	\\x61202271756f7465222c2061205c2c2061202f2c206120746162202c2061204e554c20002c2044454c207f2c20e280a82c20c3a920616e6420f09f9880	\\x6d61696e	{60486366386352190}
3	tools-gemini	9	3350	2	0	0	1798900418115	1798900418142	0	\\x61202271756f7465222c2061205c2c2061202f2c206120746162202c2061204e554c20002c2044454c207f2c20e280a82c20c3a920616e6420f09f9880	\\x6d61696e	{60486366386352190}
4	failures	18	4136	5	2	0	1798900418180	1798900418215	0	\\x4b6570742e	\\x6d61696e	{60486366386352190}
5	window	9	2723	3	1	0	1798900418220	1798900418237	0	\\x5468697320697320746865206f6c646573742065786368616e67652e205468697320697320746865206f6c646573742065786368616e67652e205468697320697320746865206f6c646573742065786368616e67652e205468697320697320746865206f6c646573742065786368616e67652e205468697320697320746865206f6c646573742065786368616e67652e205468697320697320746865206f6c642e2e2e	\\x6d61696e	{60486366386352190}
6	unanswered-call	4	1099	1	0	0	1798900418240	1798900418247	0	\\x52756e2069742e	\\x6d61696e	{60486366386352190}
7	default	15	3397	5	0	0	1798900418249	1798900418313	0	\\x4265666f7265207468652072657365742e	\\x6d61696e	{60486366386352190}
8	default.router	1	366	0	0	0	1798900418303	1798900418303	0	\N	\\x	{}
\.


--
-- Data for Name: limited_clients; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.limited_clients (name, last_request, last_deleted) FROM stdin;
\.


--
-- Data for Name: lines; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.lines (log, number, start, bytes) FROM stdin;
1	1	0	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3033375a222c226576656e74223a227475726e222c22636c69656e74223a2264656661756c74222c226d6f64656c223a226d61696e222c226d65737361676573223a312c2276223a312c227475726e223a312c22736571223a312c2270726576223a2230303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030227d0a
1	2	193	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3033375a222c226576656e74223a2273797374656d222c2274657874223a2261205c2271756f74655c222c2061205c5c2c2061202f2c2061207461625c742c2061204e554c205c75303030302c2044454c207f2c20e280a82c20c3a920616e6420f09f98805c6e222c2276223a312c227475726e223a312c22736571223a322c2270726576223a2264613232316338366139323633393537616532643230393466373031613330363036393861383030643833396533613635393565373232393462303866393863227d0a
1	3	423	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3033375a222c226576656e74223a22746f6f6c73222c22746f6f6c73223a5b7b226e616d65223a2262617368222c226465736372697074696f6e223a2252756e73206120636f6d6d616e64222c22706172616d6574657273223a7b2274797065223a226f626a656374222c2270726f70657274696573223a7b22636f6d6d616e64223a7b2274797065223a22737472696e67227d7d2c227265717569726564223a5b22636f6d6d616e64225d7d7d5d2c2276223a312c227475726e223a312c22736571223a332c2270726576223a2238373333346365336264376132316236623936653633303962643937346531353132333533383066356431386261643030343236653531653033666564613666227d0a
1	4	724	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3033375a222c22726f6c65223a2275736572222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a2261205c2271756f74655c222c2061205c5c2c2061202f2c2061207461625c742c2061204e554c205c75303030302c2044454c207f2c20e280a82c20c3a920616e6420f09f98805c6e227d2c7b2274797065223a22696d616765222c226d656469615f74797065223a22696d6167652f706e67222c2264617461223a226956424f5277304b47676f414141414e535568455567414141414541414141424341414141414136667074564141414144556c4551565234415145434150332f41414141416741426667554e306741414141424a52553545726b4a6767673d3d227d5d2c2276223a312c227475726e223a312c22736571223a342c2270726576223a2265343430633463383162643634323838326534376561353933336432323166303632336330653639353038356631396339653933303235313139333939666135227d0a
1	5	1127	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3034375a222c22726f6c65223a22617373697374616e74222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a224c6f6f6b696e672e20227d5d2c22746f6f6c5f63616c6c73223a5b7b226964223a22746f6f6c755f373738326138303432313035643137393033666666313263222c226e616d65223a2262617368222c22696e707574223a7b22636f6d6d616e64223a226c73227d7d2c7b226964223a22746f6f6c755f663530356231396332393039666530323263643561326565222c226e616d65223a2262617368222c22696e707574223a7b7d7d5d2c2273746f705f726561736f6e223a22746f6f6c5f757365222c227573616765223a7b22696e7075745f746f6b656e73223a31322c226f75747075745f746f6b656e73223a352c226361636865645f696e7075745f746f6b656e73223a307d2c2270726f76696465725f7374617465223a7b2270726f7669646572223a22616e7468726f706963222c226d6f64656c223a22636c617564652d736f6e6e65742d352d35222c22707265666978223a2239306265383835373862343432363038636239376262633936626566303266373765633866643235636632363664623736326564303034633630666162666564222c22626c6f636b73223a5b7b2274797065223a227468696e6b696e67222c227468696e6b696e67223a22557365206c732e222c227369676e6174757265223a22636c617564652d736f6e6e65742d352d352f3961656666646636373565623937333639653739323435612f653634353963616561313930396531356465373634383338227d2c7b2274797065223a2272656461637465645f7468696e6b696e67222c2264617461223a22636c617564652d736f6e6e65742d352d352f6231353538363639326531356632373232623066303365332f356436346134373761643338363431656263623731316333227d2c7b2274797065223a2274657874222c226279746573223a397d2c7b2274797065223a22746f6f6c5f757365222c226964223a22746f6f6c755f373738326138303432313035643137393033666666313263222c226e616d65223a2262617368227d2c7b2274797065223a22746f6f6c5f757365222c226964223a22746f6f6c755f663530356231396332393039666530323263643561326565222c226e616d65223a2262617368227d5d7d2c2270726f7669646572223a22616e7468726f706963222c2270726f76696465725f6d6f64656c223a22636c617564652d736f6e6e65742d352d35222c2276223a312c227475726e223a312c22736571223a352c2270726576223a2264396234383631393636353731376363343730326238373432663964353963616262306331383135306430653936336262373764393635663330393566336530227d0a
1	6	2194	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3035335a222c226576656e74223a227475726e222c22636c69656e74223a2264656661756c74222c226d6f64656c223a226d61696e222c226d65737361676573223a322c2276223a312c227475726e223a322c22736571223a362c2270726576223a2231646663396637333164643138343566376430653036663265663263653538643334316162613538353236393966663737343538366637656661353164323562227d0a
1	7	2387	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3035335a222c22726f6c65223a22746f6f6c222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a22524541444d45227d2c7b2274797065223a22696d616765222c226d656469615f74797065223a22696d6167652f706e67222c2264617461223a226956424f5277304b47676f414141414e535568455567414141414541414141424341414141414136667074564141414144556c4551565234415145434150332f41414141416741426667554e306741414141424a52553545726b4a6767673d3d227d5d2c22746f6f6c5f63616c6c5f6964223a22746f6f6c755f373738326138303432313035643137393033666666313263222c2276223a312c227475726e223a322c22736571223a372c2270726576223a2235396261626234356433396565333539326436396331613636386663343234366237333937323239336531323839366233303338376539363739373562383333227d0a
1	8	2772	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3035335a222c22726f6c65223a22746f6f6c222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a224e6f2e227d5d2c22746f6f6c5f63616c6c5f6964223a22746f6f6c755f663530356231396332393039666530323263643561326565222c2269735f6572726f72223a747275652c2276223a312c227475726e223a322c22736571223a382c2270726576223a2235336132316639666563666333346438666537656633643934663334323438343565663534623663663631616461623335346465303766333332646138323232227d0a
1	9	3022	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3035365a222c22726f6c65223a22617373697374616e74222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a2261205c2271756f74655c222c2061205c5c2c2061202f2c2061207461625c742c2061204e554c205c75303030302c2044454c207f2c20e280a82c20c3a920616e6420f09f98805c6e227d5d2c2273746f705f726561736f6e223a22656e645f7475726e222c227573616765223a7b22696e7075745f746f6b656e73223a31322c226f75747075745f746f6b656e73223a352c226361636865645f696e7075745f746f6b656e73223a307d2c2270726f76696465725f7374617465223a7b2270726f7669646572223a22616e7468726f706963222c226d6f64656c223a22636c617564652d736f6e6e65742d352d35222c22707265666978223a2265656239333233363366306634663731333463623039393337366537643735613565353961623861326331303531623432333039616635393739376164323432222c22626c6f636b73223a5b7b2274797065223a227468696e6b696e67222c227468696e6b696e67223a22557365206c732e222c227369676e6174757265223a22636c617564652d736f6e6e65742d352d352f3935303335613062663636363264623732376236363934382f313232323334353634366161623638303533633263636138227d2c7b2274797065223a2274657874222c226279746573223a36327d5d7d2c2270726f7669646572223a22616e7468726f706963222c2270726f76696465725f6d6f64656c223a22636c617564652d736f6e6e65742d352d35222c2276223a312c227475726e223a322c22736571223a392c2270726576223a2265613062613763326239373461303531356565373233346162666239623836616463306335336362303931613865393634323131333466613839353539333533227d0a
2	1	0	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3036325a222c226576656e74223a227475726e222c22636c69656e74223a2264656661756c74222c226d6f64656c223a226d61696e222c226d65737361676573223a312c2276223a312c227475726e223a312c22736571223a312c2270726576223a2230303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030227d0a
2	2	193	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3036325a222c226576656e74223a2273797374656d222c2274657874223a2261205c2271756f74655c222c2061205c5c2c2061202f2c2061207461625c742c2061204e554c205c75303030302c2044454c207f2c20e280a82c20c3a920616e6420f09f98805c6e222c2276223a312c227475726e223a312c22736571223a322c2270726576223a2266343537303139646639396630643538353039653131326164393739343637346636666666613336373162383831623033326332623230316133353637363838227d0a
2	3	423	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3036325a222c226576656e74223a22746f6f6c73222c22746f6f6c73223a5b7b226e616d65223a2262617368222c226465736372697074696f6e223a2252756e73206120636f6d6d616e64222c22706172616d6574657273223a7b2274797065223a226f626a656374222c2270726f70657274696573223a7b22636f6d6d616e64223a7b2274797065223a22737472696e67227d7d2c227265717569726564223a5b22636f6d6d616e64225d7d7d5d2c2276223a312c227475726e223a312c22736571223a332c2270726576223a2232366361313239306135643665303761386163333135616561316663623835613161366465636337323861623564373062396133363832343361343130613136227d0a
2	4	724	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3036325a222c22726f6c65223a2275736572222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a2261205c2271756f74655c222c2061205c5c2c2061202f2c2061207461625c742c2061204e554c205c75303030302c2044454c207f2c20e280a82c20c3a920616e6420f09f98805c6e227d2c7b2274797065223a22696d616765222c226d656469615f74797065223a22696d6167652f706e67222c2264617461223a226956424f5277304b47676f414141414e535568455567414141414541414141424341414141414136667074564141414144556c4551565234415145434150332f41414141416741426667554e306741414141424a52553545726b4a6767673d3d227d5d2c2276223a312c227475726e223a312c22736571223a342c2270726576223a2266303763353266393364383331643331353839393061663237393533663934616538373931323764393836636330383930633062366139316130333061383461227d0a
2	5	1127	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3036385a222c22726f6c65223a22617373697374616e74222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a224c6f6f6b696e672e20227d5d2c22746f6f6c5f63616c6c73223a5b7b226964223a2263616c6c5f323164636666306133373064326466366431653134393636222c226e616d65223a2262617368222c22696e707574223a7b22636f6d6d616e64223a226c73227d7d2c7b226964223a2263616c6c5f363238363964356135313938656538353532623735396664222c226e616d65223a2262617368222c22696e707574223a7b7d7d5d2c2273746f705f726561736f6e223a22746f6f6c5f757365222c227573616765223a7b22696e7075745f746f6b656e73223a31322c226f75747075745f746f6b656e73223a352c226361636865645f696e7075745f746f6b656e73223a307d2c2270726f7669646572223a226f70656e6169222c2270726f76696465725f6d6f64656c223a226770742d346f222c2276223a312c227475726e223a312c22736571223a352c2270726576223a2261393530656437616433663434326636613538336631383165653734366161346564336161343264356335616661323737303362623930616233326133613933227d0a
2	6	1622	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3038355a222c226576656e74223a227475726e222c22636c69656e74223a2264656661756c74222c226d6f64656c223a226d61696e222c226d65737361676573223a322c2276223a312c227475726e223a322c22736571223a362c2270726576223a2266636162636665303764613263643664303833333237303936313237613639393365353630656637333435326631326236613564613630303834353739373432227d0a
2	7	1815	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3038355a222c22726f6c65223a22746f6f6c222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a22524541444d45227d2c7b2274797065223a22696d616765222c226d656469615f74797065223a22696d6167652f706e67222c2264617461223a226956424f5277304b47676f414141414e535568455567414141414541414141424341414141414136667074564141414144556c4551565234415145434150332f41414141416741426667554e306741414141424a52553545726b4a6767673d3d227d5d2c22746f6f6c5f63616c6c5f6964223a2263616c6c5f323164636666306133373064326466366431653134393636222c2276223a312c227475726e223a322c22736571223a372c2270726576223a2261396338353561656163653737646334323861643433656264636531313438633635643565653238326239313937323263343337373732326332623838326466227d0a
2	8	2199	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3038355a222c22726f6c65223a22746f6f6c222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a224e6f2e227d5d2c22746f6f6c5f63616c6c5f6964223a2263616c6c5f363238363964356135313938656538353532623735396664222c2269735f6572726f72223a747275652c2276223a312c227475726e223a322c22736571223a382c2270726576223a2261363562323238373463386138303365313731646630333533313164366232363365366331663861623538636633313132656232353964376336333835626630227d0a
2	9	2448	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3039315a222c22726f6c65223a22617373697374616e74222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a2261205c2271756f74655c222c2061205c5c2c2061202f2c2061207461625c742c2061204e554c205c75303030302c2044454c207f2c20e280a82c20c3a920616e6420f09f98805c6e227d5d2c2273746f705f726561736f6e223a22656e645f7475726e222c227573616765223a7b22696e7075745f746f6b656e73223a31322c226f75747075745f746f6b656e73223a352c226361636865645f696e7075745f746f6b656e73223a307d2c2270726f7669646572223a226f70656e6169222c2270726f76696465725f6d6f64656c223a226770742d346f222c2276223a312c227475726e223a322c22736571223a392c2270726576223a2232333966633336353839663237306136383737363139363639636438373330313939613137333962393136613332323337336439656662303362323564343937227d0a
3	1	0	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3131355a222c226576656e74223a227475726e222c22636c69656e74223a2264656661756c74222c226d6f64656c223a226d61696e222c226d65737361676573223a312c2276223a312c227475726e223a312c22736571223a312c2270726576223a2230303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030227d0a
3	2	193	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3131355a222c226576656e74223a2273797374656d222c2274657874223a2261205c2271756f74655c222c2061205c5c2c2061202f2c2061207461625c742c2061204e554c205c75303030302c2044454c207f2c20e280a82c20c3a920616e6420f09f98805c6e222c2276223a312c227475726e223a312c22736571223a322c2270726576223a2233363130363164366430623533623630613039353838366562663439383835316239663636643935336338303766386530306432353336356438646633623461227d0a
3	3	423	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3131355a222c226576656e74223a22746f6f6c73222c22746f6f6c73223a5b7b226e616d65223a2262617368222c226465736372697074696f6e223a2252756e73206120636f6d6d616e64222c22706172616d6574657273223a7b2274797065223a226f626a656374222c2270726f70657274696573223a7b22636f6d6d616e64223a7b2274797065223a22737472696e67227d7d2c227265717569726564223a5b22636f6d6d616e64225d7d7d5d2c2276223a312c227475726e223a312c22736571223a332c2270726576223a2238303830623764353037303063326131666165376266363830623265623163306438393138323465343831613331396436376365656539393030303566393239227d0a
3	4	724	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3131355a222c22726f6c65223a2275736572222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a2261205c2271756f74655c222c2061205c5c2c2061202f2c2061207461625c742c2061204e554c205c75303030302c2044454c207f2c20e280a82c20c3a920616e6420f09f98805c6e227d2c7b2274797065223a22696d616765222c226d656469615f74797065223a22696d6167652f706e67222c2264617461223a226956424f5277304b47676f414141414e535568455567414141414541414141424341414141414136667074564141414144556c4551565234415145434150332f41414141416741426667554e306741414141424a52553545726b4a6767673d3d227d5d2c2276223a312c227475726e223a312c22736571223a342c2270726576223a2230383634343162306537636134306633316137643461633464633335633231633761643365643462616531356265636162343939356634376638303736363136227d0a
3	5	1127	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3132365a222c22726f6c65223a22617373697374616e74222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a224c6f6f6b696e672e20227d5d2c22746f6f6c5f63616c6c73223a5b7b226964223a2263616c6c5f383065663736386138653431353637313366316236343964222c226e616d65223a2262617368222c22696e707574223a7b22636f6d6d616e64223a226c73227d7d2c7b226964223a2263616c6c5f376339616531623564326331353835303936663535383361222c226e616d65223a2262617368222c22696e707574223a7b7d7d5d2c2273746f705f726561736f6e223a22746f6f6c5f757365222c227573616765223a7b22696e7075745f746f6b656e73223a31322c226f75747075745f746f6b656e73223a352c226361636865645f696e7075745f746f6b656e73223a307d2c22726561736f6e696e67223a22557365206c732e222c2270726f76696465725f7374617465223a7b2270726f7669646572223a2267656d696e69222c226d6f64656c223a2267656d696e692d332e382d666c617368222c227061727473223a5b7b2274686f75676874223a22222c227369676e6174757265223a2239546b616e5375452b49775069736659626a4974317063542f58522b34446c562b476b6b68794e4e5458453d227d2c7b226279746573223a397d2c7b2263616c6c5f6861735f6964223a66616c73652c227369676e6174757265223a226f416e326b734b474d4544374f4b4a48676d6a4e506a6977702f2b59372b485a38426a33327a6b524a486f3d227d2c7b2263616c6c5f6861735f6964223a66616c73657d2c7b226279746573223a307d5d7d2c2270726f7669646572223a2267656d696e69222c2270726f76696465725f6d6f64656c223a2267656d696e692d332e382d666c617368222c2276223a312c227475726e223a312c22736571223a352c2270726576223a2233666462633865326239326334323431383734333536323732333033643265613237333461623831346463643337306431343038623234366135626561356539227d0a
3	6	1931	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3133385a222c226576656e74223a227475726e222c22636c69656e74223a2264656661756c74222c226d6f64656c223a226d61696e222c226d65737361676573223a322c2276223a312c227475726e223a322c22736571223a362c2270726576223a2262373865626630653262353039326664633265393266623466613462353630343730613836393262353233303863313965633335666539353735623534306537227d0a
3	7	2124	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3133385a222c22726f6c65223a22746f6f6c222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a22524541444d45227d2c7b2274797065223a22696d616765222c226d656469615f74797065223a22696d6167652f706e67222c2264617461223a226956424f5277304b47676f414141414e535568455567414141414541414141424341414141414136667074564141414144556c4551565234415145434150332f41414141416741426667554e306741414141424a52553545726b4a6767673d3d227d5d2c22746f6f6c5f63616c6c5f6964223a2263616c6c5f383065663736386138653431353637313366316236343964222c2276223a312c227475726e223a322c22736571223a372c2270726576223a2265653962663531336261366130386337613162393161653939303532313631316230623434666238386661373831653830666633313864373262303731373435227d0a
3	8	2508	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3133385a222c22726f6c65223a22746f6f6c222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a224e6f2e227d5d2c22746f6f6c5f63616c6c5f6964223a2263616c6c5f376339616531623564326331353835303936663535383361222c2269735f6572726f72223a747275652c2276223a312c227475726e223a322c22736571223a382c2270726576223a2266313233306135393462393634306265613233663765346534333764323136623364663235373632613134313239363365353830373632393130366564373533227d0a
3	9	2757	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3134325a222c22726f6c65223a22617373697374616e74222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a2261205c2271756f74655c222c2061205c5c2c2061202f2c2061207461625c742c2061204e554c205c75303030302c2044454c207f2c20e280a82c20c3a920616e6420f09f98805c6e227d5d2c2273746f705f726561736f6e223a22656e645f7475726e222c227573616765223a7b22696e7075745f746f6b656e73223a31322c226f75747075745f746f6b656e73223a352c226361636865645f696e7075745f746f6b656e73223a307d2c22726561736f6e696e67223a22557365206c732e222c2270726f76696465725f7374617465223a7b2270726f7669646572223a2267656d696e69222c226d6f64656c223a2267656d696e692d332e382d666c617368222c227061727473223a5b7b226279746573223a36327d2c7b226279746573223a302c227369676e6174757265223a22525a617741332b667779656c50396870576a586a33334a633358744b33304e6e35777a39716267314736733d227d5d7d2c2270726f7669646572223a2267656d696e69222c2270726f76696465725f6d6f64656c223a2267656d696e692d332e382d666c617368222c2276223a312c227475726e223a322c22736571223a392c2270726576223a2237633738666465343664616135653437623462333936636134386331393164306635633537613633636533363966323362343930313361356231336237633236227d0a
2	10	2849	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3135355a222c226576656e74223a227475726e222c22636c69656e74223a2264656661756c74222c226d6f64656c223a226d61696e222c226d65737361676573223a312c2276223a312c227475726e223a332c22736571223a31302c2270726576223a2234663838353532323666353035336436366361333338376537623665653731633531356136363730353063636564336634633433346562666365323337353037227d0a
2	11	3043	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3135355a222c22726f6c65223a2275736572222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a2261205c2271756f74655c222c2061205c5c2c2061202f2c2061207461625c742c2061204e554c205c75303030302c2044454c207f2c20e280a82c20c3a920616e6420f09f98805c6e227d2c7b2274797065223a22696d616765222c226d656469615f74797065223a22696d6167652f706e67222c2264617461223a226956424f5277304b47676f414141414e535568455567414141414541414141424341414141414136667074564141414144556c4551565234415145434150332f41414141416741426667554e306741414141424a52553545726b4a6767673d3d227d5d2c2276223a312c227475726e223a332c22736571223a31312c2270726576223a2234363033616539363033303139306539633861356136343835656231303763303265633532363562383064343561383065353664396562353539363235663337227d0a
2	12	3447	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3136325a222c22726f6c65223a22617373697374616e74222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a224c6f6f6b696e672e20227d5d2c22746f6f6c5f63616c6c73223a5b7b226964223a2263616c6c5f316337643433663264303734313232343131366130393961222c226e616d65223a2262617368222c22696e707574223a7b22636f6d6d616e64223a226c73227d7d2c7b226964223a2263616c6c5f326262386637633264376439356261326230663133336435222c226e616d65223a2262617368222c22696e707574223a7b7d7d5d2c2273746f705f726561736f6e223a22746f6f6c5f757365222c227573616765223a7b22696e7075745f746f6b656e73223a31322c226f75747075745f746f6b656e73223a352c226361636865645f696e7075745f746f6b656e73223a307d2c2270726f7669646572223a226f70656e6169222c2270726f76696465725f6d6f64656c223a226f33222c2276223a312c227475726e223a332c22736571223a31322c2270726576223a2238633736376665643065646536396238626330313462396130333838303137333065323364323236366230666237653261643738613666666565356131646462227d0a
2	13	3939	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3136375a222c226576656e74223a227475726e222c22636c69656e74223a2264656661756c74222c226d6f64656c223a226d61696e222c226d65737361676573223a322c2276223a312c227475726e223a342c22736571223a31332c2270726576223a2236376563366166636231663231366464396335623962333266373439313763626363366338363362393366313231663133323764313361326632653531306338227d0a
2	14	4133	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3136375a222c22726f6c65223a22746f6f6c222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a22524541444d45227d2c7b2274797065223a22696d616765222c226d656469615f74797065223a22696d6167652f706e67222c2264617461223a226956424f5277304b47676f414141414e535568455567414141414541414141424341414141414136667074564141414144556c4551565234415145434150332f41414141416741426667554e306741414141424a52553545726b4a6767673d3d227d5d2c22746f6f6c5f63616c6c5f6964223a2263616c6c5f316337643433663264303734313232343131366130393961222c2276223a312c227475726e223a342c22736571223a31342c2270726576223a2233653736396631653666353866643739616465663637303563346163643261393937346237666265366630353362323432633736623534393266646331366230227d0a
2	15	4518	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3136375a222c22726f6c65223a22746f6f6c222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a224e6f2e227d5d2c22746f6f6c5f63616c6c5f6964223a2263616c6c5f326262386637633264376439356261326230663133336435222c2269735f6572726f72223a747275652c2276223a312c227475726e223a342c22736571223a31352c2270726576223a2236636334306161383963353536393534633065623336366636313962616131653463386561623235393736376533366533323933376334643764393536646134227d0a
2	16	4768	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3137355a222c22726f6c65223a22617373697374616e74222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a2261205c2271756f74655c222c2061205c5c2c2061202f2c2061207461625c742c2061204e554c205c75303030302c2044454c207f2c20e280a82c20c3a920616e6420f09f98805c6e227d5d2c2273746f705f726561736f6e223a22656e645f7475726e222c227573616765223a7b22696e7075745f746f6b656e73223a31322c226f75747075745f746f6b656e73223a352c226361636865645f696e7075745f746f6b656e73223a307d2c2270726f7669646572223a226f70656e6169222c2270726f76696465725f6d6f64656c223a226f33222c2276223a312c227475726e223a342c22736571223a31362c2270726576223a2230626236666638393336373234616337343230353063326236393236663531323238336133613565336563383739363861373065343237613839653561663862227d0a
4	1	0	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3138305a222c226576656e74223a227475726e222c22636c69656e74223a2264656661756c74222c226d6f64656c223a226d61696e222c226d65737361676573223a312c2276223a312c227475726e223a312c22736571223a312c2270726576223a2230303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030227d0a
4	2	193	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3138305a222c226576656e74223a2273797374656d222c2274657874223a2246697273742070726f6d70742e222c2276223a312c227475726e223a312c22736571223a322c2270726576223a2235623639326537303966656636393832656265626464323162653835646330343863333137346432663337626232326330396462633363393066336263626435227d0a
4	3	364	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3138305a222c22726f6c65223a2275736572222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a224b6570742e227d5d2c2276223a312c227475726e223a312c22736571223a332c2270726576223a2239333732323630623939363536336331393666313466366265373063623565383439373738656165313031636233323565613864343633383161616330333333227d0a
4	4	552	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3138355a222c22726f6c65223a22617373697374616e74222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a224f4b227d5d2c2273746f705f726561736f6e223a22656e645f7475726e222c227573616765223a7b22696e7075745f746f6b656e73223a31322c226f75747075745f746f6b656e73223a352c226361636865645f696e7075745f746f6b656e73223a307d2c2270726f7669646572223a22616e7468726f706963222c2270726f76696465725f6d6f64656c223a22636c617564652d736f6e6e65742d352d35222c2276223a312c227475726e223a312c22736571223a342c2270726576223a2235623436643437313663366561653762616464653535373666343564313839666661653036303237636665633331323762303865363638353138323330346637227d0a
4	5	897	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3138365a222c226576656e74223a227475726e222c22636c69656e74223a2264656661756c74222c226d6f64656c223a226d61696e222c226d65737361676573223a312c2276223a312c227475726e223a322c22736571223a352c2270726576223a2231643263386638643638653537643531633039666138623135313038303734346334333935336438666530343162323935326139666536396334366131383839227d0a
4	6	1090	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3138365a222c226576656e74223a2273797374656d222c2274657874223a2244726f707065642070726f6d70742e222c2276223a312c227475726e223a322c22736571223a362c2270726576223a2265373561353236633564353161633965636564303036333661303834336161376337323365636465666232626431626637343832303362383036373665376634227d0a
4	7	1263	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3138365a222c22726f6c65223a2275736572222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a2244726f707065642e227d5d2c2276223a312c227475726e223a322c22736571223a372c2270726576223a2235626335373764396133383236353036653466383061633165386535653931383564373230383961373763643365363365396330393563363230313162356161227d0a
4	8	1454	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3139345a222c226576656e74223a226661696c6564222c22636f6465223a3430302c226b696e64223a226f74686572222c226f726967696e223a2270726f7669646572222c226d657373616765223a226d657373616765732e322e636f6e74656e742e303a2072656675736564222c2270726f7669646572223a22616e7468726f706963222c2270726f76696465725f6d6f64656c223a22636c617564652d736f6e6e65742d352d35222c2276223a312c227475726e223a322c22736571223a382c2270726576223a2264326239343835333638626538313131366161613134643836333437383232663931653438363464393131363033383962666135333238343566393966373539227d0a
4	9	1750	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3139355a222c226576656e74223a227475726e222c22636c69656e74223a2264656661756c74222c226d6f64656c223a226d61696e222c22726571756573745f6964223a22616761696e222c226d65737361676573223a312c2276223a312c227475726e223a332c22736571223a392c2270726576223a2262613234303033333262343933346463316139316131396639636439656233333530616435653530313963386130666132633638353836373737613430373166227d0a
4	10	1964	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3139355a222c22726f6c65223a2275736572222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a224661696c65642c207468656e20726574726965642e227d5d2c2276223a312c227475726e223a332c22736571223a31302c2270726576223a2261613764343965623365303839346366333365363933646332343634666330353738626333373165316332373662373165396134356162346636326463643833227d0a
4	11	2169	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3139365a222c226576656e74223a226375746261636b222c22747269616c223a5b227374726963745f666f726d222c2273696d706c655f736368656d6173222c226e6f5f6f7074696f6e616c5f6669656c6473222c226e6f5f726561736f6e696e67225d2c2276223a312c227475726e223a332c22736571223a31312c2270726576223a2261346134646533616536303435626162333239393563333334613837633565363961366138646261336564326334623338326137626530383961333239386136227d0a
4	12	2396	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3139385a222c226576656e74223a226661696c6564222c22636f6465223a3532392c226b696e64223a226f74686572222c226f726967696e223a2270726f7669646572222c226d657373616765223a224f7665726c6f61646564222c22657374696d617465645f746f6b656e73223a33352c2270726f7669646572223a22616e7468726f706963222c2270726f76696465725f6d6f64656c223a22636c617564652d736f6e6e65742d352d35222c2276223a312c227475726e223a332c22736571223a31322c2270726576223a2263643934663931393666643565616130373363326632383631623837333161656562623864663938376533356261333666336362333230366435346534316136227d0a
4	13	2696	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3139395a222c226576656e74223a227475726e222c22636c69656e74223a2264656661756c74222c226d6f64656c223a226d61696e222c22726571756573745f6964223a22616761696e222c226d65737361676573223a302c2276223a312c227475726e223a342c22736571223a31332c2270726576223a2237646138376632613938633738373038333561333164613235343133343830616265653966346465646263326337326463633434393738343535376436636566227d0a
4	14	2911	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3139395a222c226576656e74223a226375746261636b222c22747269616c223a5b227374726963745f666f726d222c2273696d706c655f736368656d6173222c226e6f5f6f7074696f6e616c5f6669656c6473222c226e6f5f726561736f6e696e67225d2c2276223a312c227475726e223a342c22736571223a31342c2270726576223a2262313065616563303062663766306633656336366438623866353334343639396433356564316264333736646539346164366232303264653133653165656264227d0a
4	15	3138	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3230325a222c22726f6c65223a22617373697374616e74222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a22437574207368227d5d2c2273746f705f726561736f6e223a226d61785f746f6b656e73222c227573616765223a7b22696e7075745f746f6b656e73223a31322c226f75747075745f746f6b656e73223a352c226361636865645f696e7075745f746f6b656e73223a307d2c2270726f7669646572223a22616e7468726f706963222c2270726f76696465725f6d6f64656c223a22636c617564652d736f6e6e65742d352d35222c2276223a312c227475726e223a342c22736571223a31352c2270726576223a2230333730313930333933613339613664656433653763376461326363663063366637363635626239333764333038363765623136313535393134316566326436227d0a
4	16	3490	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3230385a222c226576656e74223a227475726e222c22636c69656e74223a2264656661756c74222c226d6f64656c223a226d61696e222c226d65737361676573223a312c2276223a312c227475726e223a352c22736571223a31362c2270726576223a2233373533613633366530623762333836653564653537363632313365343765663835353261326532383564643735633731636630316131393564306166303236227d0a
4	17	3684	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3230385a222c22726f6c65223a2275736572222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a2243616e63656c6c65642e227d5d2c2276223a312c227475726e223a352c22736571223a31372c2270726576223a2263366433653265343764623764383134383837386164663837623963363561633539663462663765393965343336646266396161616362353236653730353534227d0a
4	18	3878	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3231355a222c226576656e74223a2263616e63656c6c6564222c2274657874223a224e657665722066696e6973686564222c22657374696d617465645f746f6b656e73223a32372c2270726f7669646572223a22616e7468726f706963222c2270726f76696465725f6d6f64656c223a22636c617564652d736f6e6e65742d352d35222c2276223a312c227475726e223a352c22736571223a31382c2270726576223a2238396234356234353163313534323737393533623432396464306434383936396638336236333930626565616531613837663635333133383266393734346265227d0a
5	1	0	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3232305a222c226576656e74223a227475726e222c22636c69656e74223a2264656661756c74222c226d6f64656c223a226d61696e222c226d65737361676573223a312c2276223a312c227475726e223a312c22736571223a312c2270726576223a2230303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030227d0a
5	2	193	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3232305a222c22726f6c65223a2275736572222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a225468697320697320746865206f6c646573742065786368616e67652e205468697320697320746865206f6c646573742065786368616e67652e205468697320697320746865206f6c646573742065786368616e67652e205468697320697320746865206f6c646573742065786368616e67652e205468697320697320746865206f6c646573742065786368616e67652e205468697320697320746865206f6c646573742065786368616e67652e205468697320697320746865206f6c646573742065786368616e67652e205468697320697320746865206f6c646573742065786368616e67652e205468697320697320746865206f6c646573742065786368616e67652e205468697320697320746865206f6c646573742065786368616e67652e205468697320697320746865206f6c646573742065786368616e67652e205468697320697320746865206f6c646573742065786368616e67652e205468697320697320746865206f6c646573742065786368616e67652e205468697320697320746865206f6c646573742065786368616e67652e205468697320697320746865206f6c646573742065786368616e67652e205468697320697320746865206f6c646573742065786368616e67652e205468697320697320746865206f6c646573742065786368616e67652e205468697320697320746865206f6c646573742065786368616e67652e205468697320697320746865206f6c646573742065786368616e67652e205468697320697320746865206f6c646573742065786368616e67652e20227d5d2c2276223a312c227475726e223a312c22736571223a322c2270726576223a2236653334626532383563643439343334623631316536333864623165373464646366386362303061313462613966383430393532663938626435343665356265227d0a
5	3	956	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3232365a222c22726f6c65223a22617373697374616e74222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a224f4b227d5d2c2273746f705f726561736f6e223a22656e645f7475726e222c227573616765223a7b22696e7075745f746f6b656e73223a31322c226f75747075745f746f6b656e73223a352c226361636865645f696e7075745f746f6b656e73223a307d2c2270726f7669646572223a22616e7468726f706963222c2270726f76696465725f6d6f64656c223a22636c617564652d736f6e6e65742d352d35222c2276223a312c227475726e223a312c22736571223a332c2270726576223a2233333066353566643432333861363238663532343566346634316665633239623166616666653165646561336562376236336636316435663566653136386261227d0a
5	4	1301	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3232375a222c226576656e74223a227475726e222c22636c69656e74223a2264656661756c74222c226d6f64656c223a226d61696e222c226d65737361676573223a312c2276223a312c227475726e223a322c22736571223a342c2270726576223a2264306661396436323362343464346239323862373733396631393137643737363835623037653465333330626339613930613965333437303235313736366137227d0a
5	5	1494	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3232375a222c22726f6c65223a2275736572222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a224e657765722e227d5d2c2276223a312c227475726e223a322c22736571223a352c2270726576223a2265656634383930336462393464346361366639343066656363626537323862336538356466613930336636633164386538376437383661663636666431666662227d0a
5	6	1683	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3233315a222c226576656e74223a226661696c6564222c22636f6465223a3430302c226b696e64223a22746f6f5f6c6f6e67222c226f726967696e223a2270726f7669646572222c226d657373616765223a2270726f6d707420697320746f6f206c6f6e673a2033303020746f6b656e73203e20323030206d6178696d756d222c2270726f7669646572223a22616e7468726f706963222c2270726f76696465725f6d6f64656c223a22636c617564652d736f6e6e65742d352d35222c2276223a312c227475726e223a322c22736571223a362c2270726576223a2264643439613336353732393438666439313538653036323536633133353536346134396337373230623933646166623365613930343365376366313562386163227d0a
5	7	1997	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3233335a222c226576656e74223a227475726e222c22636c69656e74223a2264656661756c74222c226d6f64656c223a226d61696e222c226d65737361676573223a302c2276223a312c227475726e223a332c22736571223a372c2270726576223a2231313262616565313764653438663239393730656361613930383137316333363566643338613463346632646663646531363563336435353837643762333837227d0a
5	8	2190	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3233335a222c226576656e74223a226375746261636b222c226c617374696e67223a5b2266697474696e675f77696e646f77225d2c226b65657073223a312c2276223a312c227475726e223a332c22736571223a382c2270726576223a2261326332303337323663343262613062343966326663333665623933353663393637653661356330336234346636306236633335336338393634343538373633227d0a
5	9	2378	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3233375a222c22726f6c65223a22617373697374616e74222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a224f4b227d5d2c2273746f705f726561736f6e223a22656e645f7475726e222c227573616765223a7b22696e7075745f746f6b656e73223a31322c226f75747075745f746f6b656e73223a352c226361636865645f696e7075745f746f6b656e73223a307d2c2270726f7669646572223a22616e7468726f706963222c2270726f76696465725f6d6f64656c223a22636c617564652d736f6e6e65742d352d35222c2276223a312c227475726e223a332c22736571223a392c2270726576223a2263666163396139613966646164643362353165643266616332653733346533623238643933663838613233353433333034623363656333633036383732373134227d0a
6	1	0	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3234305a222c226576656e74223a227475726e222c22636c69656e74223a2264656661756c74222c226d6f64656c223a226d61696e222c226d65737361676573223a312c2276223a312c227475726e223a312c22736571223a312c2270726576223a2230303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030227d0a
6	2	193	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3234305a222c226576656e74223a22746f6f6c73222c22746f6f6c73223a5b7b226e616d65223a2262617368222c226465736372697074696f6e223a2252756e73206120636f6d6d616e64222c22706172616d6574657273223a7b2274797065223a226f626a656374222c2270726f70657274696573223a7b22636f6d6d616e64223a7b2274797065223a22737472696e67227d7d2c227265717569726564223a5b22636f6d6d616e64225d7d7d5d2c2276223a312c227475726e223a312c22736571223a322c2270726576223a2263656139316366633432663366316464316432373637633561393236346332333931333431326532393665663435656363326437393864616663643832376536227d0a
6	3	494	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3234305a222c22726f6c65223a2275736572222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a2252756e2069742e227d5d2c2276223a312c227475726e223a312c22736571223a332c2270726576223a2238653961386537306161383838636664613435393763336239663436653762383932616336663065353039346363383635363961313534623431336633626363227d0a
6	4	684	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3234375a222c22726f6c65223a22617373697374616e74222c22746f6f6c5f63616c6c73223a5b7b226964223a227431222c226e616d65223a2262617368222c22696e707574223a7b227a223a31323334353637383930313233343536373839303132332c2261223a312e31302c22636f6d6d616e64223a226c73205c7530306539227d7d5d2c2273746f705f726561736f6e223a22746f6f6c5f757365222c227573616765223a7b22696e7075745f746f6b656e73223a31322c226f75747075745f746f6b656e73223a352c226361636865645f696e7075745f746f6b656e73223a307d2c2270726f7669646572223a22616e7468726f706963222c2270726f76696465725f6d6f64656c223a22636c617564652d736f6e6e65742d352d35222c2276223a312c227475726e223a312c22736571223a342c2270726576223a2233613831333162653437326562386439356339386362363039626163663639613963346232353134313230643033626432356136646665666539353166336461227d0a
7	1	0	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3234395a222c226576656e74223a227475726e222c22636c69656e74223a2264656661756c74222c226d6f64656c223a226d61696e222c226d65737361676573223a312c2276223a312c227475726e223a312c22736571223a312c2270726576223a2230303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030227d0a
7	2	193	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3234395a222c22726f6c65223a2275736572222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a224265666f7265207468652072657365742e227d5d2c2276223a312c227475726e223a312c22736571223a322c2270726576223a2237663430646332613636346136666461353936623466633736313235383739653863616332363365633637653561333264316236656134373431376637656634227d0a
7	3	393	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3235355a222c22726f6c65223a22617373697374616e74222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a224f4b227d5d2c2273746f705f726561736f6e223a22656e645f7475726e222c227573616765223a7b22696e7075745f746f6b656e73223a31322c226f75747075745f746f6b656e73223a352c226361636865645f696e7075745f746f6b656e73223a307d2c2270726f7669646572223a22616e7468726f706963222c2270726f76696465725f6d6f64656c223a22636c617564652d736f6e6e65742d352d35222c2276223a312c227475726e223a312c22736571223a332c2270726576223a2232316132303338656363343964663834393561666533626431353537393239396634643134626163366432353865393134653932363431376463633666333566227d0a
7	4	738	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3237305a222c226576656e74223a227265736574222c2276223a312c227475726e223a322c22736571223a342c2270726576223a2233376566326431306333616366306661656662353735633436313930613036386138636366343261666565323666383233646133363766316162353639306439227d0a
7	5	885	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3237355a222c226576656e74223a227475726e222c22636c69656e74223a2264656661756c74222c226d6f64656c223a226d61696e222c226167656e74223a22636f646572222c226d65737361676573223a312c2276223a312c227475726e223a332c22736571223a352c2270726576223a2265323736643538353965393635623835666637373731333930626636343231383735653962383339623535346638393233646263383535633335303030633965227d0a
7	6	1094	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3237355a222c226576656e74223a2273797374656d222c2274657874223a2242652062726965662e222c2276223a312c227475726e223a332c22736571223a362c2270726576223a2237623639393364393630363666383764373761316163373035306532656439343464613936353965663633303637663532326631613362623730363165306561227d0a
7	7	1261	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3237355a222c22726f6c65223a2275736572222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a22436f756e742e227d5d2c2276223a312c227475726e223a332c22736571223a372c2270726576223a2266613763316562643030643939353933373634616462343739353031656338646134333938663363356464623366663762303930623338326238373338656137227d0a
7	8	1450	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3237375a222c22726f6c65223a22617373697374616e74222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a2254687265652e227d5d2c226167656e74223a22636f646572222c2273746f705f726561736f6e223a22656e645f7475726e222c227573616765223a7b22696e7075745f746f6b656e73223a31322c226f75747075745f746f6b656e73223a352c226361636865645f696e7075745f746f6b656e73223a307d2c2270726f7669646572223a22616e7468726f706963222c2270726f76696465725f6d6f64656c223a22636c617564652d736f6e6e65742d352d35222c2276223a312c227475726e223a332c22736571223a382c2270726576223a2262366534343436363166333566313737306333666337663833383465393735666635656135363430666631303132316431386637626664353561616564393264227d0a
7	9	1815	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3239305a222c226576656e74223a227475726e222c22636c69656e74223a2264656661756c74222c226d6f64656c223a226d61696e222c22726571756573745f6964223a227069636b222c226167656e74223a22726f75746572222c226d65737361676573223a312c2276223a312c227475726e223a342c22736571223a392c2270726576223a2234306561303439393936343339383037616462623164383131663263633331653263363432653731353066313066613862616464323533353066636134663764227d0a
7	10	2045	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3239305a222c226576656e74223a2273797374656d222c2274657874223a225069636b20616e206167656e742e222c2276223a312c227475726e223a342c22736571223a31302c2270726576223a2266303630303365363461623466346137636335383739366438303034336234656333643062626632623533353631393532313732643062613664316531316637227d0a
7	11	2218	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3239305a222c22726f6c65223a2275736572222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a22576869636820636f6c6f75723f227d5d2c2276223a312c227475726e223a342c22736571223a31312c2270726576223a2238613533633632363632393461356138616333623664313138623165303330303738343236353733353235613131356363383932396232393065313263343836227d0a
8	1	0	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3330325a222c22726f6c65223a22617373697374616e74222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a22777269746572227d5d2c226167656e74223a22726f75746572222c2273746f705f726561736f6e223a22656e645f7475726e222c227573616765223a7b22696e7075745f746f6b656e73223a31322c226f75747075745f746f6b656e73223a352c226361636865645f696e7075745f746f6b656e73223a307d2c2270726f7669646572223a22616e7468726f706963222c2270726f76696465725f6d6f64656c223a22636c617564652d736f6e6e65742d352d35222c2276223a312c227475726e223a342c22736571223a312c2270726576223a2230303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030227d0a
7	12	2415	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3330355a222c226576656e74223a227475726e222c22636c69656e74223a2264656661756c74222c226d6f64656c223a226d61696e222c22726571756573745f6964223a22636f6c6f7572222c226167656e74223a22777269746572222c226d65737361676573223a302c2276223a312c227475726e223a352c22736571223a31322c2270726576223a2262643262336336393661616364386634306163626537343032393037323063653031633730353965316638663935353936313665333234666465666237623338227d0a
7	13	2648	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3330385a222c22726f6c65223a22617373697374616e74222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a225265642e227d5d2c226167656e74223a22777269746572222c2273746f705f726561736f6e223a22656e645f7475726e222c227573616765223a7b22696e7075745f746f6b656e73223a31322c226f75747075745f746f6b656e73223a352c226361636865645f696e7075745f746f6b656e73223a307d2c2270726f7669646572223a22616e7468726f706963222c2270726f76696465725f6d6f64656c223a22636c617564652d736f6e6e65742d352d35222c2276223a312c227475726e223a352c22736571223a31332c2270726576223a2234313437346565623766376539656264363535666334353635313136373965306661643062636237383332663365633339386336306333326131306233353134227d0a
7	14	3013	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3331335a222c226576656e74223a227475726e222c22636c69656e74223a2264656661756c74222c226d65737361676573223a312c2266696e697368223a747275652c2276223a312c227475726e223a362c22736571223a31342c2270726576223a2265326239393038663238626532386135643238386366383737323635343435623762636163366238393637326432306339336236373132396263653535646135227d0a
7	15	3206	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3331335a222c22726f6c65223a2275736572222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a225468616e6b732e227d5d2c2276223a312c227475726e223a362c22736571223a31352c2270726576223a2232383931373633383364643039653838613362653165333630303665653133636530313033623036343366393763373638626531343430376466326534383261227d0a
9	1	0	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3336365a222c226576656e74223a227475726e222c22636c69656e74223a2264656661756c74222c226d6f64656c223a226d61696e222c227265706c795f746f223a223838313535326537623639363535326639383434633663323537663233373566222c226d65737361676573223a312c2276223a312c227475726e223a312c22736571223a312c2270726576223a2230303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030227d0a
9	2	239	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3336365a222c22726f6c65223a2275736572222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a2248656c6c6f227d5d2c2276223a312c227475726e223a312c22736571223a322c2270726576223a2230643462346233376364306437343063396237666163326434383665373339336566383731343964346464393437613034623033383638333064373934363132227d0a
9	3	427	\\x7b227473223a22323032372d30312d30325431343a33333a33382e3336395a222c22726f6c65223a22617373697374616e74222c22636f6e74656e74223a5b7b2274797065223a2274657874222c2274657874223a224e6f742079657420706f737465642e227d5d2c2273746f705f726561736f6e223a22656e645f7475726e222c227573616765223a7b22696e7075745f746f6b656e73223a31322c226f75747075745f746f6b656e73223a352c226361636865645f696e7075745f746f6b656e73223a307d2c2270726f7669646572223a22616e7468726f706963222c2270726f76696465725f6d6f64656c223a22636c617564652d736f6e6e65742d352d35222c2276223a312c227475726e223a312c22736571223a332c2270726576223a2237343434366637353831393834383732323262646436646661623331343938633234326531323862386264373130643835623336646162663263653037646632227d0a
\.


--
-- Data for Name: log_checkpoints; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.log_checkpoints (name, number, bytes, lines, hash, unchained_hash) FROM stdin;
tools-anthropic	9	3744	9	ec6d13ce15be90512b6d5d70c4f1614a39f608efb195b7c0015ac4bcfbcf9ba6	
tools-openai	16	5166	16	0e4ba9c8c0b0ace6b19215498cfec49c15003a2f5e63cf38c5c4af41a329d22a	
tools-gemini	9	3350	9	6dcf1d06f1c03490b98b5335f804d517233efa260fb91fb7752ed06c17c52a02	
failures	18	4136	18	935936311330f7d987c816a2ada9581c5c60bbb5ebe47add91ba4b6cb5636312	
window	9	2723	9	84edebaedcf64940e36ef732aee36cabde7c1a34cac49f32c53ed595ebde3df8	
unanswered-call	4	1099	4	1ec60d93b3f596c7f31c38b1b217d379c0f892b31f6d73668d33b7bb21def927	
default	4	885	4	e276d5859e965b85ff7771390bf6421875e9b839b554f8923dbc855c35000c9e	
\.


--
-- Data for Name: logs; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.logs (id, name, lines, bytes, seq, hash, changed_ms, was_appended_to) FROM stdin;
1	tools-anthropic	9	3744	9	ec6d13ce15be90512b6d5d70c4f1614a39f608efb195b7c0015ac4bcfbcf9ba6	1798900418057	t
3	tools-gemini	9	3350	9	6dcf1d06f1c03490b98b5335f804d517233efa260fb91fb7752ed06c17c52a02	1798900418143	t
2	tools-openai	16	5166	16	0e4ba9c8c0b0ace6b19215498cfec49c15003a2f5e63cf38c5c4af41a329d22a	1798900418176	t
4	failures	18	4136	18	935936311330f7d987c816a2ada9581c5c60bbb5ebe47add91ba4b6cb5636312	1798900418216	t
5	window	9	2723	9	84edebaedcf64940e36ef732aee36cabde7c1a34cac49f32c53ed595ebde3df8	1798900418238	t
6	unanswered-call	4	1099	4	1ec60d93b3f596c7f31c38b1b217d379c0f892b31f6d73668d33b7bb21def927	1798900418248	t
8	default.router	1	366	1	8e5f665be12e1f2ef0c807047e365da9b042c0a6a03cb892ae0abeafa1138940	1798900418303	t
7	default	15	3397	15	e73831568bf1f31522542898c7d142369e382cf1bdfd7fffa5d5e017a66feacb	1798900418313	t
9	chat-D1-d0bcbe8338c3ae43	3	785	3	9498fc654a12f8f74b14d34635016a1e66030470d34694fb38f7f7a4fbd91091	1798900418370	t
\.


--
-- Data for Name: model_tokens; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.model_tokens (model, day, writer, tokens) FROM stdin;
main	20820	942023682837283	368
\.


--
-- Data for Name: paused_clients; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.paused_clients (name, "position") FROM stdin;
\.


--
-- Data for Name: pending_logs; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.pending_logs (name, session, log) FROM stdin;
default	1399467842853515163	7
default.router	1399467842853515163	8
chat-D1-d0bcbe8338c3ae43	1399467842853515163	9
\.


--
-- Data for Name: places; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.places (writer, number, client) FROM stdin;
\.


--
-- Data for Name: points; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.points (name, log, number, hash, bytes) FROM stdin;
\.


--
-- Data for Name: replica_addresses; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.replica_addresses (id, session) FROM stdin;
1	1399467842853515163
\.


--
-- Data for Name: replica_messages; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.replica_messages (receiver, id, sender, sent_ms, topic, body) FROM stdin;
\.


--
-- Data for Name: reservations; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.reservations (writer, number, client, day, tokens, cost_nano_usd, change, made_ms) FROM stdin;
\.


--
-- Data for Name: retention_clock; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.retention_clock (is_the_row, clock) FROM stdin;
\.


--
-- Data for Name: sessions; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.sessions (id, replica, server, began_ms) FROM stdin;
1399467842853515163	9b279fa875328994	2428435426	1798900417971
\.


--
-- Data for Name: spending; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.spending (client, day, model, origin, writer, changed_ms, attempts, unpriced_attempts, input_tokens, output_tokens, cached_input_tokens, cache_write_input_tokens, estimated_tokens, cost_nano_usd, estimated_nano_usd) FROM stdin;
default	20820	main	0	942023682837283	1798900418371	19	19	216	90	0	0	24	0	0
\.


--
-- Data for Name: tightbeam_schema; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.tightbeam_schema (version, compatible_from) FROM stdin;
1	1
\.


--
-- Data for Name: unindexed_changes; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.unindexed_changes (log, number) FROM stdin;
9	48
9	49
\.


--
-- Data for Name: writers; Type: TABLE DATA; Schema: tightbeam_sample; Owner: -
--

COPY tightbeam_sample.writers (id, session, last_change, revision, seen_ms) FROM stdin;
0	\N	0	0	1798900417924
942023682837283	1399467842853515163	19	21	1798900417984
\.


--
-- Name: erasures_id_seq; Type: SEQUENCE SET; Schema: tightbeam_sample; Owner: -
--

SELECT pg_catalog.setval('tightbeam_sample.erasures_id_seq', 1, false);


--
-- Name: inbox_position_seq; Type: SEQUENCE SET; Schema: tightbeam_sample; Owner: -
--

SELECT pg_catalog.setval('tightbeam_sample.inbox_position_seq', 11, true);


--
-- Name: index_failures_id_seq; Type: SEQUENCE SET; Schema: tightbeam_sample; Owner: -
--

SELECT pg_catalog.setval('tightbeam_sample.index_failures_id_seq', 3, true);


--
-- Name: index_items_id_seq; Type: SEQUENCE SET; Schema: tightbeam_sample; Owner: -
--

SELECT pg_catalog.setval('tightbeam_sample.index_items_id_seq', 48, true);


--
-- Name: logs_id_seq; Type: SEQUENCE SET; Schema: tightbeam_sample; Owner: -
--

SELECT pg_catalog.setval('tightbeam_sample.logs_id_seq', 9, true);


--
-- Name: paused_clients_position_seq; Type: SEQUENCE SET; Schema: tightbeam_sample; Owner: -
--

SELECT pg_catalog.setval('tightbeam_sample.paused_clients_position_seq', 1, false);


--
-- Name: replica_addresses_id_seq; Type: SEQUENCE SET; Schema: tightbeam_sample; Owner: -
--

SELECT pg_catalog.setval('tightbeam_sample.replica_addresses_id_seq', 1, true);


--
-- Name: replica_messages_id_seq; Type: SEQUENCE SET; Schema: tightbeam_sample; Owner: -
--

SELECT pg_catalog.setval('tightbeam_sample.replica_messages_id_seq', 1, false);


--
-- Name: unindexed_changes_number_seq; Type: SEQUENCE SET; Schema: tightbeam_sample; Owner: -
--

SELECT pg_catalog.setval('tightbeam_sample.unindexed_changes_number_seq', 49, true);


--
-- Name: answers answers_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.answers
    ADD CONSTRAINT answers_pkey PRIMARY KEY (key, conversation);


--
-- Name: checkpoint_writers checkpoint_writers_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.checkpoint_writers
    ADD CONSTRAINT checkpoint_writers_pkey PRIMARY KEY (session);


--
-- Name: checkpoints checkpoints_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.checkpoints
    ADD CONSTRAINT checkpoints_pkey PRIMARY KEY (number);


--
-- Name: client_requests client_requests_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.client_requests
    ADD CONSTRAINT client_requests_pkey PRIMARY KEY (client, number);


--
-- Name: detached_logs detached_logs_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.detached_logs
    ADD CONSTRAINT detached_logs_pkey PRIMARY KEY (log);


--
-- Name: erasure_pauses erasure_pauses_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.erasure_pauses
    ADD CONSTRAINT erasure_pauses_pkey PRIMARY KEY (erasure, session);


--
-- Name: erasures erasures_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.erasures
    ADD CONSTRAINT erasures_pkey PRIMARY KEY (id);


--
-- Name: files files_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.files
    ADD CONSTRAINT files_pkey PRIMARY KEY (name, "position");


--
-- Name: holds holds_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.holds
    ADD CONSTRAINT holds_pkey PRIMARY KEY (conversation, id);


--
-- Name: imported_state_files imported_state_files_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.imported_state_files
    ADD CONSTRAINT imported_state_files_pkey PRIMARY KEY (name);


--
-- Name: inbox inbox_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.inbox
    ADD CONSTRAINT inbox_pkey PRIMARY KEY (key);


--
-- Name: index_failures index_failures_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.index_failures
    ADD CONSTRAINT index_failures_pkey PRIMARY KEY (id);


--
-- Name: index_items index_items_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.index_items
    ADD CONSTRAINT index_items_pkey PRIMARY KEY (id);


--
-- Name: index_keys index_keys_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.index_keys
    ADD CONSTRAINT index_keys_pkey PRIMARY KEY (log, key);


--
-- Name: index_logs index_logs_name_key; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.index_logs
    ADD CONSTRAINT index_logs_name_key UNIQUE (name);


--
-- Name: index_logs index_logs_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.index_logs
    ADD CONSTRAINT index_logs_pkey PRIMARY KEY (id);


--
-- Name: limited_clients limited_clients_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.limited_clients
    ADD CONSTRAINT limited_clients_pkey PRIMARY KEY (name);


--
-- Name: lines lines_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.lines
    ADD CONSTRAINT lines_pkey PRIMARY KEY (log, number);


--
-- Name: log_checkpoints log_checkpoints_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.log_checkpoints
    ADD CONSTRAINT log_checkpoints_pkey PRIMARY KEY (name);


--
-- Name: logs logs_name_key; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.logs
    ADD CONSTRAINT logs_name_key UNIQUE (name);


--
-- Name: logs logs_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.logs
    ADD CONSTRAINT logs_pkey PRIMARY KEY (id);


--
-- Name: model_tokens model_tokens_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.model_tokens
    ADD CONSTRAINT model_tokens_pkey PRIMARY KEY (model, day, writer);


--
-- Name: paused_clients paused_clients_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.paused_clients
    ADD CONSTRAINT paused_clients_pkey PRIMARY KEY (name);


--
-- Name: pending_logs pending_logs_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.pending_logs
    ADD CONSTRAINT pending_logs_pkey PRIMARY KEY (name, session);


--
-- Name: places places_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.places
    ADD CONSTRAINT places_pkey PRIMARY KEY (writer, number);


--
-- Name: points points_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.points
    ADD CONSTRAINT points_pkey PRIMARY KEY (name);


--
-- Name: replica_addresses replica_addresses_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.replica_addresses
    ADD CONSTRAINT replica_addresses_pkey PRIMARY KEY (id);


--
-- Name: replica_messages replica_messages_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.replica_messages
    ADD CONSTRAINT replica_messages_pkey PRIMARY KEY (receiver, id);


--
-- Name: reservations reservations_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.reservations
    ADD CONSTRAINT reservations_pkey PRIMARY KEY (writer, number);


--
-- Name: retention_clock retention_clock_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.retention_clock
    ADD CONSTRAINT retention_clock_pkey PRIMARY KEY (is_the_row);


--
-- Name: sessions sessions_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.sessions
    ADD CONSTRAINT sessions_pkey PRIMARY KEY (id);


--
-- Name: spending spending_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.spending
    ADD CONSTRAINT spending_pkey PRIMARY KEY (client, day, model, origin, writer);


--
-- Name: unindexed_changes unindexed_changes_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.unindexed_changes
    ADD CONSTRAINT unindexed_changes_pkey PRIMARY KEY (log, number);


--
-- Name: writers writers_pkey; Type: CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.writers
    ADD CONSTRAINT writers_pkey PRIMARY KEY (id);


--
-- Name: answers_conversation_idx; Type: INDEX; Schema: tightbeam_sample; Owner: -
--

CREATE INDEX answers_conversation_idx ON tightbeam_sample.answers USING btree (conversation);


--
-- Name: index_failures_client_time_ms_id_idx; Type: INDEX; Schema: tightbeam_sample; Owner: -
--

CREATE INDEX index_failures_client_time_ms_id_idx ON tightbeam_sample.index_failures USING btree (client, time_ms, id);


--
-- Name: index_failures_log_idx; Type: INDEX; Schema: tightbeam_sample; Owner: -
--

CREATE INDEX index_failures_log_idx ON tightbeam_sample.index_failures USING btree (log);


--
-- Name: index_failures_time_ms_id_idx; Type: INDEX; Schema: tightbeam_sample; Owner: -
--

CREATE INDEX index_failures_time_ms_id_idx ON tightbeam_sample.index_failures USING btree (time_ms, id);


--
-- Name: index_items_log_idx; Type: INDEX; Schema: tightbeam_sample; Owner: -
--

CREATE INDEX index_items_log_idx ON tightbeam_sample.index_items USING btree (log);


--
-- Name: index_items_terms_idx; Type: INDEX; Schema: tightbeam_sample; Owner: -
--

CREATE INDEX index_items_terms_idx ON tightbeam_sample.index_items USING gin (terms) WITH (gin_pending_list_limit='512');


--
-- Name: index_items_time_ms_id_idx; Type: INDEX; Schema: tightbeam_sample; Owner: -
--

CREATE INDEX index_items_time_ms_id_idx ON tightbeam_sample.index_items USING btree (time_ms, id);


--
-- Name: index_keys_key_idx; Type: INDEX; Schema: tightbeam_sample; Owner: -
--

CREATE INDEX index_keys_key_idx ON tightbeam_sample.index_keys USING btree (key) WHERE is_carried;


--
-- Name: index_logs_client_last_used_id_idx; Type: INDEX; Schema: tightbeam_sample; Owner: -
--

CREATE INDEX index_logs_client_last_used_id_idx ON tightbeam_sample.index_logs USING btree (client, last_used, id) WHERE is_listed;


--
-- Name: index_logs_last_used_id_idx; Type: INDEX; Schema: tightbeam_sample; Owner: -
--

CREATE INDEX index_logs_last_used_id_idx ON tightbeam_sample.index_logs USING btree (last_used, id) WHERE is_listed;


--
-- Name: index_logs_last_used_id_idx1; Type: INDEX; Schema: tightbeam_sample; Owner: -
--

CREATE INDEX index_logs_last_used_id_idx1 ON tightbeam_sample.index_logs USING btree (last_used, id) WHERE (is_listed AND (failed_turns > 0));


--
-- Name: index_logs_models_idx; Type: INDEX; Schema: tightbeam_sample; Owner: -
--

CREATE INDEX index_logs_models_idx ON tightbeam_sample.index_logs USING gin (models) WITH (gin_pending_list_limit='64');


--
-- Name: index_logs_name_idx; Type: INDEX; Schema: tightbeam_sample; Owner: -
--

CREATE INDEX index_logs_name_idx ON tightbeam_sample.index_logs USING btree (name) WHERE (bad_lines > 0);


--
-- Name: places_client_idx; Type: INDEX; Schema: tightbeam_sample; Owner: -
--

CREATE INDEX places_client_idx ON tightbeam_sample.places USING btree (client);


--
-- Name: reservations_client_idx; Type: INDEX; Schema: tightbeam_sample; Owner: -
--

CREATE INDEX reservations_client_idx ON tightbeam_sample.reservations USING btree (client);


--
-- Name: spending_day_idx; Type: INDEX; Schema: tightbeam_sample; Owner: -
--

CREATE INDEX spending_day_idx ON tightbeam_sample.spending USING btree (day);


--
-- Name: logs added; Type: TRIGGER; Schema: tightbeam_sample; Owner: -
--

CREATE TRIGGER added AFTER INSERT ON tightbeam_sample.logs FOR EACH ROW WHEN ((new.lines > 0)) EXECUTE FUNCTION tightbeam_sample.note_unindexed_change();


--
-- Name: index_logs deleted; Type: TRIGGER; Schema: tightbeam_sample; Owner: -
--

CREATE TRIGGER deleted AFTER DELETE ON tightbeam_sample.index_logs FOR EACH ROW EXECUTE FUNCTION tightbeam_sample.note_unindexed_change();


--
-- Name: logs grown; Type: TRIGGER; Schema: tightbeam_sample; Owner: -
--

CREATE TRIGGER grown AFTER UPDATE OF id, lines ON tightbeam_sample.logs FOR EACH ROW WHEN (((new.id <> old.id) OR (new.lines <> old.lines))) EXECUTE FUNCTION tightbeam_sample.note_unindexed_change();


--
-- Name: logs renewed; Type: TRIGGER; Schema: tightbeam_sample; Owner: -
--

CREATE TRIGGER renewed BEFORE UPDATE OF id ON tightbeam_sample.logs FOR EACH ROW EXECUTE FUNCTION tightbeam_sample.unindex_log();


--
-- Name: index_logs truncated; Type: TRIGGER; Schema: tightbeam_sample; Owner: -
--

CREATE TRIGGER truncated AFTER TRUNCATE ON tightbeam_sample.index_logs FOR EACH STATEMENT EXECUTE FUNCTION tightbeam_sample.note_unindexed_change();


--
-- Name: detached_logs detached_logs_log_fkey; Type: FK CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.detached_logs
    ADD CONSTRAINT detached_logs_log_fkey FOREIGN KEY (log) REFERENCES tightbeam_sample.logs(id) ON DELETE CASCADE;


--
-- Name: index_failures index_failures_log_fkey; Type: FK CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.index_failures
    ADD CONSTRAINT index_failures_log_fkey FOREIGN KEY (log) REFERENCES tightbeam_sample.index_logs(id) ON DELETE CASCADE;


--
-- Name: index_items index_items_log_fkey; Type: FK CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.index_items
    ADD CONSTRAINT index_items_log_fkey FOREIGN KEY (log) REFERENCES tightbeam_sample.index_logs(id) ON DELETE CASCADE;


--
-- Name: index_keys index_keys_log_fkey; Type: FK CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.index_keys
    ADD CONSTRAINT index_keys_log_fkey FOREIGN KEY (log) REFERENCES tightbeam_sample.index_logs(id) ON DELETE CASCADE;


--
-- Name: index_logs index_logs_id_fkey; Type: FK CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.index_logs
    ADD CONSTRAINT index_logs_id_fkey FOREIGN KEY (id) REFERENCES tightbeam_sample.logs(id) ON DELETE CASCADE;


--
-- Name: lines lines_log_fkey; Type: FK CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.lines
    ADD CONSTRAINT lines_log_fkey FOREIGN KEY (log) REFERENCES tightbeam_sample.logs(id) ON UPDATE CASCADE ON DELETE CASCADE;


--
-- Name: places places_writer_fkey; Type: FK CONSTRAINT; Schema: tightbeam_sample; Owner: -
--

ALTER TABLE ONLY tightbeam_sample.places
    ADD CONSTRAINT places_writer_fkey FOREIGN KEY (writer) REFERENCES tightbeam_sample.writers(id) ON DELETE CASCADE;


--
-- PostgreSQL database dump complete
--


