-- Version 1 of the archive's tables. Rows are added, and leave with their day.

CREATE TABLE installation (
    id text NOT NULL,
    version integer NOT NULL
);

-- The last entry of each journal in Redis that has been copied.
CREATE TABLE watermarks (
    epoch text,
    partition smallint,
    serial bigint NOT NULL DEFAULT 0,
    at timestamptz NOT NULL DEFAULT 'epoch',
    PRIMARY KEY (epoch, partition)
);

-- The key is a hash of the id, and half its size.
CREATE TABLE subscriptions (
    key bigint PRIMARY KEY,
    id text NOT NULL,
    tenant text NOT NULL,
    deleted boolean NOT NULL DEFAULT false
);
CREATE INDEX ON subscriptions (key) WHERE deleted;

-- An event is written again on each day that one of its deliveries is, so no day needs another.
CREATE TABLE events (
    -- Its microseconds keep a tenant's events in order.
    created_at timestamptz NOT NULL,
    day date NOT NULL,
    micros smallint NOT NULL,
    erased boolean NOT NULL,
    published_at timestamptz NOT NULL,
    key bytea NOT NULL,
    tenant text NOT NULL,
    id text NOT NULL,
    type text NOT NULL,
    -- Packed sids and numbers.
    deliveries bytea NOT NULL,
    -- JSON, or JSON in a zstd frame.
    payload bytea NOT NULL,
    traceparent text,
    -- With commas between.
    channels text,
    media_type text,
    UNIQUE (key, day)
) PARTITION BY RANGE (day);
ALTER TABLE events ALTER payload SET STORAGE EXTERNAL;
CREATE INDEX ON events (tenant, created_at);

-- Tenants whose events up to `at` have yet to be deleted.
CREATE TABLE deleted_tenants (
    tenant text PRIMARY KEY,
    at timestamptz NOT NULL
);

CREATE TYPE status AS ENUM ('pending', 'delivered', 'failed', 'skipped');

-- A row each time that a delivery is copied: while it is pending, and once it is settled.
-- The one with the latest `at` holds.
CREATE TABLE deliveries (
    subscription bigint NOT NULL,
    number bigint NOT NULL,
    at timestamptz NOT NULL,
    created_at timestamptz NOT NULL,
    day date NOT NULL,
    status status NOT NULL,
    size integer NOT NULL,
    -- The key of a row of `events` with the same day.
    event bytea,
    -- For each attempt: [milliseconds since 1970, status code, milliseconds taken, error], and true if a
    -- replay asked for it.
    attempts json,
    -- For each attempt, the start of its response.
    responses json
) PARTITION BY RANGE (day);
CREATE INDEX ON deliveries (subscription, number);
CREATE INDEX ON deliveries (subscription, status, number) WHERE status IN ('failed', 'skipped');

-- What PostgreSQL would not take into the tables above.
CREATE TABLE refused (
    at timestamptz NOT NULL DEFAULT now(),
    reason text NOT NULL,
    record bytea NOT NULL
);
