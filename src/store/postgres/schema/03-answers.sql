-- Which conversation has each answer: see store/answers.h.
CREATE TABLE answers (
    key uuid NOT NULL, -- Any 128 bits.
    conversation text COLLATE "C" NOT NULL,
    PRIMARY KEY (key, conversation)
);
CREATE INDEX ON answers (conversation); -- For erasures.

-- Takes lines of store/answer_line.h.
CREATE FUNCTION add_answers(answer_lines text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO answers
    SELECT key::uuid, line::json ->> 'conversation'
    FROM string_to_table(rtrim(answer_lines, E'\n'), E'\n') AS line,
        json_array_elements_text(line::json -> 'keys') AS key
    ON CONFLICT DO NOTHING;
END $$;

-- Gives a row for each key that exactly one conversation has, in the order of the keys.
CREATE FUNCTION find_answers(keys text[]) RETURNS TABLE (key_number bigint, owner text)
LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off AS $$
BEGIN
    RETURN QUERY
    SELECT wanted.number, found.owners[1]
    FROM unnest(keys) WITH ORDINALITY AS wanted (key, number),
        LATERAL (SELECT ARRAY(SELECT conversation COLLATE "default" FROM answers
                              WHERE key = wanted.key::uuid LIMIT 2) OFFSET 0) AS found (owners)
    WHERE cardinality(found.owners) = 1
    ORDER BY wanted.number;
END $$;
