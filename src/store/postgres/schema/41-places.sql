-- Clients' requests_per_minute and concurrency (store/place.h), and their pauses.

-- A client's row is locked while any of its limits is checked, also a budget.
CREATE TABLE limited_clients (
    name text COLLATE "C" PRIMARY KEY,
    last_request bigint NOT NULL DEFAULT 0, -- These two are numbers in client_requests.
    last_deleted bigint NOT NULL DEFAULT 0
) WITH (fillfactor = 20);

-- The time of each request of the last minute, so that no minute has more than the limit.
CREATE TABLE client_requests (
    client text COLLATE "C" NOT NULL,
    number bigint NOT NULL,
    at_ms bigint NOT NULL,
    PRIMARY KEY (client, number)
);

-- Open turns. A place counts only while its writer has a live session.
CREATE TABLE places (
    writer bigint NOT NULL REFERENCES writers ON DELETE CASCADE,
    number bigint NOT NULL,
    client text COLLATE "C" NOT NULL,
    PRIMARY KEY (writer, number)
);
CREATE INDEX ON places (client);

-- How long it is until one more request fits; 0 if it does now.
CREATE FUNCTION rate_wait_ms(its_client text, per_minute bigint)
RETURNS bigint LANGUAGE plpgsql AS $$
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

-- Deletes up to two old requests for each new one, and so keeps up.
CREATE FUNCTION count_request(its_client text) RETURNS void LANGUAGE plpgsql AS $$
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

-- Returns the decision. The client must be locked. A repeat of a granted request changes nothing.
CREATE FUNCTION take_place(its_writer bigint, wanted jsonb) RETURNS jsonb LANGUAGE plpgsql AS $$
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

CREATE TABLE paused_clients (
    name text COLLATE "C" PRIMARY KEY,
    position bigint GENERATED ALWAYS AS IDENTITY
);

-- Returns the names that were not paused before. Returns one NULL, and pauses nobody, if more than
-- `most` clients would be paused.
CREATE FUNCTION pause_clients(names text[], most bigint) RETURNS SETOF text LANGUAGE plpgsql AS $$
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

CREATE FUNCTION resume_client(client text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM paused_clients WHERE name = client;
    PERFORM notify_replicas('pauses', '');
END $$;
