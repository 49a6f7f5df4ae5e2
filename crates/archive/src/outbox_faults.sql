-- The first way in which the table differs from its definition so that rows could be lost, repeated or reordered.
WITH columns AS (
    SELECT attname AS name, coalesce(nullif(typbasetype, 0), atttypid)::regtype AS type, attnotnull AS required,
        pg_get_expr(adbin, adrelid) AS given, pg_attrdef.oid AS default_id
    FROM pg_attribute
    JOIN pg_type ON pg_type.oid = atttypid
    LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
    WHERE attrelid = '{table}'::regclass
), sequences AS (
    SELECT pg_get_serial_sequence('{table}', 'position')::regclass::oid
    UNION ALL
    SELECT refobjid FROM columns JOIN pg_depend ON (classid, objid) = ('pg_attrdef'::regclass, default_id)
    WHERE name = 'position'
)
SELECT fault FROM (
    SELECT 'it must be a table, and not a view' FROM pg_class WHERE oid = '{table}'::regclass AND relkind = 'v'
    UNION ALL
    SELECT format('`%s` must be NOT NULL', name) FROM columns
    WHERE name IN ('position', 'uid', 'inserted_at') AND NOT required
    UNION ALL
    SELECT '`uid` must default to gen_random_uuid()' FROM columns
    WHERE name = 'uid' AND given NOT LIKE '%()%'
    UNION ALL
    SELECT '`inserted_at` must be a timestamptz' FROM columns
    WHERE name = 'inserted_at' AND type <> 'timestamptz'::regtype
    UNION ALL
    SELECT '`payload` must be text' FROM columns
    WHERE name = 'payload' AND type NOT IN ('text'::regtype, 'varchar'::regtype, 'json'::regtype, 'jsonb'::regtype)
    UNION ALL
    -- With a cache, each connection numbers its rows from a range of its own.
    SELECT 'the sequence of `position` must count up, with CACHE 1' FROM pg_sequence
    WHERE seqrelid IN (TABLE sequences) AND (seqcache > 1 OR seqincrement < 0)
) AS faults (fault)
