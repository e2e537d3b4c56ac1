-- Import and repair: see importer.h and repair.h.

-- The state files as an import brought them: see state_files.h.
CREATE TABLE imported_state_files (
    name text COLLATE "C" PRIMARY KEY,
    bytes bytea NOT NULL,
    origin bytea NOT NULL, -- For spending.jsonl: the text of spending.origin.
    state_hash text NOT NULL -- Of what the tables held right after the import.
);

-- Adds a newline if the bytes do not end with one.
CREATE FUNCTION append_to_file(file text, added bytea) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM files WHERE name = file AND bytes = '';
    INSERT INTO files
    SELECT file, coalesce(max(position + length(bytes)), 0),
        CASE WHEN substr(added, length(added)) = '\x0a' THEN added ELSE added || '\x0a'::bytea END
    FROM files WHERE name = file;
END $$;

-- Returns the number of the newest checkpoint, or NULL if another import is under way. The lock
-- ends with the connection. A killed import's server process may take a moment to notice.
CREATE FUNCTION begin_import() RETURNS bigint LANGUAGE plpgsql SET lock_timeout = '2s' AS $$
BEGIN
    PERFORM pg_advisory_lock('imported_state_files'::regclass::integer, 0);
    RETURN (SELECT number FROM checkpoint_head);
EXCEPTION WHEN lock_not_available THEN
    RETURN NULL;
END $$;

-- Each detached log becomes the log or the file of its name. A file's hash is ''. The outcome is:
--   'done'
--   'erased', with the conversation, if one was erased after checkpoint `since`
--   'taken', with the conversation or the file, if the history has got that name meanwhile
CREATE FUNCTION import_logs(ids bigint[], names text[], conversations text[], seqs bigint[],
                            hashes text[], since bigint, new_lines bytea[],
                            OUT outcome text, OUT detail text)
LANGUAGE plpgsql AS $$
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

-- As add_answers, but not for a conversation that has been erased since its import.
CREATE FUNCTION import_answers(its_conversation text, answer_lines text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM lock_conversations(ARRAY[its_conversation]);
    PERFORM add_answers(answer_lines) FROM logs WHERE name = its_conversation;
END $$;

-- Changes whenever the log is appended to, erased or replaced. NULL if there is no such log.
CREATE FUNCTION log_version(its_name text) RETURNS text LANGUAGE sql STABLE
RETURN (SELECT concat_ws(' ', id, lines, bytes) FROM logs WHERE name = its_name);

-- Puts a detached log in the place of the log, and another, unless that is 0, at the end of its
-- file of damaged lines. Returns false if the log no longer has that version.
CREATE FUNCTION repair_log(its_name text, its_conversation text, version text, repaired bigint,
                           last_seq bigint, last_hash text, damaged bigint, damaged_file text,
                           new_lines bytea[]) RETURNS boolean LANGUAGE plpgsql AS $$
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
