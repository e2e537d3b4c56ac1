-- The files of this directory, in the order of their names, are version 1 of the schema.

-- One row. A binary can use the schema if its own version is at least `compatible_from`.
CREATE TABLE tightbeam_schema (
    version bigint NOT NULL,
    compatible_from bigint NOT NULL
);
INSERT INTO tightbeam_schema VALUES (1, 1);

-- The database's clock, in milliseconds since 1970.
CREATE FUNCTION now_ms() RETURNS bigint LANGUAGE sql VOLATILE
RETURN (extract(epoch FROM clock_timestamp()) * 1000)::bigint;

-- A log that is erased, repaired or replaced gets a new id, so that nothing that a replica
-- remembers of the old one is taken for current.
CREATE TABLE logs (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    -- The conversation's id, and for a router's log a suffix. NULL for a row of `detached_logs`.
    name text COLLATE "C" UNIQUE,
    lines bigint NOT NULL DEFAULT 0,
    bytes bigint NOT NULL DEFAULT 0,
    seq bigint NOT NULL DEFAULT 0, -- This and `hash` are those of the last record.
    hash text NOT NULL DEFAULT '',
    changed_ms bigint NOT NULL DEFAULT now_ms(),
    -- Only append_logs sets this. It then need not read the last line to learn how that ends.
    was_appended_to boolean NOT NULL DEFAULT false
) WITH (fillfactor = 70);

CREATE TABLE lines (
    log bigint NOT NULL REFERENCES logs ON DELETE CASCADE ON UPDATE CASCADE,
    number bigint NOT NULL, -- From 1. Blank lines count too.
    start bigint NOT NULL, -- The offset that it would have in a file.
    bytes bytea NOT NULL, -- Exact, with the line's end.
    PRIMARY KEY (log, number)
);
DO $$ BEGIN
    ALTER TABLE lines ALTER bytes SET COMPRESSION lz4; -- Much faster than the default.
EXCEPTION WHEN feature_not_supported THEN
    NULL;
END $$;

-- The other parts of a history, in pieces, by the names that they have in history/files.h.
CREATE TABLE files (
    name text COLLATE "C" NOT NULL,
    position bigint NOT NULL, -- The offset of this piece.
    bytes bytea NOT NULL,
    PRIMARY KEY (name, position)
);

-- The lines of checkpoints.ndjson.
CREATE TABLE checkpoints (
    number bigint PRIMARY KEY, -- From 1.
    start bigint NOT NULL,
    bytes bytea NOT NULL
);
