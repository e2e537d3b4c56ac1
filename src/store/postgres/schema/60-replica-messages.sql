-- Messages between replicas: see replica_messages.h.
CREATE TABLE replica_addresses (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    session bigint NOT NULL
);

-- A crash of the database closes every address, so the messages need not outlast one.
CREATE UNLOGGED TABLE replica_messages (
    receiver bigint NOT NULL,
    id bigint GENERATED ALWAYS AS IDENTITY,
    sender bigint NOT NULL,
    sent_ms bigint NOT NULL DEFAULT now_ms(),
    topic text NOT NULL,
    body bytea NOT NULL,
    PRIMARY KEY (receiver, id)
);

-- Closes the address that this session had before.
CREATE FUNCTION open_replica_address() RETURNS bigint LANGUAGE sql VOLATILE AS $$
    DELETE FROM replica_addresses WHERE session = this_session();
    INSERT INTO replica_addresses (session) VALUES (this_session()) RETURNING id;
$$;

-- A receiver of -1 stands for all addresses but the sender's.
CREATE FUNCTION send_replica_message(its_sender bigint, its_receiver bigint, its_topic text, its_body bytea)
RETURNS void LANGUAGE plpgsql AS $$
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

-- Returns false, and sends nothing, if the sender's address has been closed.
CREATE FUNCTION send_replica_messages(sender bigint, receivers bigint[], topics text[], bodies bytea[])
RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM replica_addresses WHERE id = sender) THEN
        RETURN false;
    END IF;
    PERFORM send_replica_message(sender, receiver, topic, body)
    FROM unnest(receivers, topics, bodies) AS batch (receiver, topic, body);
    RETURN true;
END $$;

-- Removes and returns the oldest messages: one, and as many more as begin within `max_bytes`.
CREATE FUNCTION take_replica_messages(address bigint, max_count bigint, max_bytes bigint)
RETURNS TABLE (sender bigint, topic text, body bytea) LANGUAGE sql VOLATILE AS $$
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

-- Closes each address whose session is dead, or whose oldest message has waited for longer than `max_wait_ms`,
-- and drops the messages of closed addresses. Returns the open ones.
CREATE FUNCTION check_replica_addresses(max_wait_ms bigint) RETURNS SETOF bigint LANGUAGE sql VOLATILE AS $$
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
