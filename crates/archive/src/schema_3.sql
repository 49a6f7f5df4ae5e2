-- Version 3: what a team needs to run it. No large table is rewritten.

CREATE TABLE audit (
    -- It starts with the time.
    id text COLLATE "C" PRIMARY KEY,
    tenant text,
    actor text NOT NULL,
    actor_name text,
    entry json NOT NULL
);
CREATE INDEX ON audit (tenant, id);
CREATE INDEX ON audit (actor, id);
CREATE INDEX ON audit (actor_name, id);
