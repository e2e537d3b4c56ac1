-- Which turns may be open: see SERVING in store/protocol.h.

CREATE FUNCTION note_server(its_number bigint, conversations text[], ids bigint[])
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM lock_conversations(conversations);
    UPDATE holds SET session = this_session()
    FROM unnest(conversations, ids) AS kept (conversation, id)
    WHERE holds.conversation = kept.conversation AND holds.id = kept.id;
    UPDATE sessions SET server = its_number WHERE id = this_session();
END $$;

-- A row for each server that runs, in one snapshot with the log's size and its conversation's hold.
CREATE FUNCTION log_activity(log_name text)
RETURNS TABLE (size bigint, is_held boolean, server bigint) LANGUAGE sql VOLATILE AS $$
    SELECT (SELECT bytes FROM logs WHERE name = log_name),
        EXISTS (SELECT FROM holds WHERE conversation = log_name AND NOT is_waiting
                AND session_is_alive(session)),
        server
    FROM sessions WHERE session_is_alive(id) ORDER BY server;
$$;
