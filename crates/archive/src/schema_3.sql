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

CREATE TABLE usage (
    -- That of a deleted tenant starts with a slash.
    tenant text,
    -- Since 1970, in UTC.
    day integer,
    events bigint NOT NULL,
    delivered bigint NOT NULL,
    failed bigint NOT NULL,
    attempts bigint NOT NULL,
    bytes bigint NOT NULL,
    replayed bigint NOT NULL,
    replay_attempts bigint NOT NULL,
    PRIMARY KEY (tenant, day)
) WITH (fillfactor = 70);
CREATE INDEX ON usage (day);

-- As JSON: what has been copied before its counts were.
ALTER TABLE watermarks ADD uncounted text NOT NULL DEFAULT '{}';

-- It is never sent again, but keeps its payload.
ALTER TABLE events ADD canceled boolean NOT NULL DEFAULT false;

-- It was a replay that last made it pending.
ALTER TABLE deliveries ADD is_replay boolean NOT NULL DEFAULT false;
