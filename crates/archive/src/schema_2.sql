-- Version 2: all that it takes to rebuild Redis. No large table is touched.

ALTER TABLE watermarks
    -- Rises with each recovery. Only the Redis that has the latest may write.
    ADD term integer NOT NULL DEFAULT 0,
    -- That of the last entry.
    ADD written_term integer NOT NULL DEFAULT 0,
    -- When a process last found that Redis in use.
    ADD seen_at timestamptz NOT NULL DEFAULT 'epoch',
    -- The first copy is over, so the partition can be rebuilt.
    ADD whole boolean NOT NULL DEFAULT false,
    -- A recovery has called for holes, which have not all been copied.
    ADD in_doubt boolean NOT NULL DEFAULT false,
    ADD numbered bigint NOT NULL DEFAULT 0,
    ADD last_sid bigint NOT NULL DEFAULT 0,
    -- How many the installation has.
    ADD partitions smallint NOT NULL DEFAULT 0;

-- The keys and fields of Redis that must outlast it. Secrets are sealed, as they are there.
CREATE TABLE facts (
    partition smallint,
    key text COLLATE "C",
    field text COLLATE "C",
    -- If it is the state of a subscription.
    sid bigint,
    expires_at timestamptz,
    packed bytea NOT NULL,
    PRIMARY KEY (partition, key, field)
);
CREATE INDEX ON facts (expires_at) WHERE expires_at IS NOT NULL;

-- A row for each subscription, which changes with each copy that names it.
CREATE TABLE progress (
    partition smallint,
    sid bigint,
    subscription bigint,
    last bigint NOT NULL DEFAULT 0,
    pending int8multirange NOT NULL DEFAULT '{}',
    -- The highest number whose day has been dropped.
    expired bigint NOT NULL DEFAULT 0,
    sent bigint,
    failed bigint,
    last_sent bigint,
    PRIMARY KEY (partition, sid)
) WITH (fillfactor = 50);
CREATE INDEX ON progress (subscription);

-- The deliveries whose payloads have been erased.
CREATE TABLE erased (
    subscription bigint,
    number bigint,
    PRIMARY KEY (subscription, number)
);

-- Version 1 had no such table, so its days are searched for erasures in the background.
CREATE TABLE days_to_search (day date PRIMARY KEY);
INSERT INTO days_to_search SELECT to_date(right(tablename, 8), 'YYYYMMDD') FROM pg_tables
    WHERE schemaname = current_schema AND tablename ~ '^events_[0-9]{8}$';

-- With no key, these could not be changed in a database that publishes all its tables.
ALTER TABLE installation REPLICA IDENTITY FULL;
ALTER TABLE refused REPLICA IDENTITY FULL;
