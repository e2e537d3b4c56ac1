-- Mail between replicas: see mail.h.
CREATE TABLE mailboxes (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    session bigint NOT NULL
);

-- A crash of the database closes every mailbox, so the mail need not outlast one.
CREATE UNLOGGED TABLE mail (
    receiver bigint NOT NULL,
    id bigint GENERATED ALWAYS AS IDENTITY,
    sender bigint NOT NULL, -- 0 for a statement or a command.
    sent_ms bigint NOT NULL DEFAULT now_ms(),
    topic text NOT NULL,
    body bytea NOT NULL,
    PRIMARY KEY (receiver, id)
);

-- Closes the mailbox that this session had before.
CREATE FUNCTION open_mailbox() RETURNS bigint LANGUAGE sql VOLATILE AS $$
    DELETE FROM mailboxes WHERE session = this_session();
    INSERT INTO mailboxes (session) VALUES (this_session()) RETURNING id;
$$;

-- A receiver of -1 stands for all mailboxes but the sender's.
CREATE FUNCTION post_mail(its_sender bigint, its_receiver bigint, its_topic text, its_body bytea)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    mailbox bigint;
BEGIN
    FOR mailbox IN
        INSERT INTO mail (receiver, sender, topic, body)
        SELECT id, its_sender, its_topic, its_body FROM mailboxes
        WHERE id = its_receiver OR (its_receiver = -1 AND id <> its_sender)
        RETURNING receiver
    LOOP
        PERFORM notify_replicas('mail', mailbox::text);
    END LOOP;
END $$;

CREATE FUNCTION mail_to_all(topic text, body bytea) RETURNS void LANGUAGE sql VOLATILE AS $$
    SELECT post_mail(0, -1, topic, body);
$$;

-- Returns false, and sends nothing, if the sender's mailbox has been closed.
CREATE FUNCTION send_mail(sender bigint, receivers bigint[], topics text[], bodies bytea[])
RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM mailboxes WHERE id = sender) THEN
        RETURN false;
    END IF;
    PERFORM post_mail(sender, receiver, topic, body)
    FROM unnest(receivers, topics, bodies) AS batch (receiver, topic, body);
    RETURN true;
END $$;

-- Removes and returns the oldest mail: one, and as many more as begin within `max_bytes`.
CREATE FUNCTION take_mail(mailbox bigint, max_count bigint, max_bytes bigint)
RETURNS TABLE (sender bigint, topic text, body bytea) LANGUAGE sql VOLATILE AS $$
    WITH oldest AS (
        SELECT id, sum(length(body)) OVER (ORDER BY id) - length(body) AS start
        FROM mail WHERE receiver = mailbox ORDER BY id LIMIT max_count
    ), taken AS (
        DELETE FROM mail
        WHERE receiver = mailbox AND id IN (SELECT id FROM oldest WHERE start < max_bytes)
        RETURNING id, sender, topic, body
    )
    SELECT sender, topic, body FROM taken ORDER BY id;
$$;

-- Closes each mailbox whose session is dead, or whose mail has waited for longer than `max_wait_ms`,
-- and drops the mail of closed mailboxes. Returns the open ones.
CREATE FUNCTION check_mailboxes(max_wait_ms bigint) RETURNS SETOF bigint LANGUAGE sql VOLATILE AS $$
    DELETE FROM mailboxes WHERE id IN (
        SELECT id FROM mailboxes
        WHERE NOT session_is_alive(session)
            OR (SELECT sent_ms FROM mail WHERE receiver = mailboxes.id ORDER BY mail.id LIMIT 1)
                < now_ms() - max_wait_ms
        FOR UPDATE SKIP LOCKED);
    DELETE FROM mail WHERE (receiver, id) IN (
        SELECT receiver, id FROM mail WHERE receiver NOT IN (SELECT id FROM mailboxes)
        FOR UPDATE SKIP LOCKED);
    SELECT id FROM mailboxes;
$$;
