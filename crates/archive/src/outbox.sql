CREATE TABLE {table} (
    -- As in the tenant header, the routing key and the body of a message.
    tenant      text NOT NULL DEFAULT 'default',
    type        text NOT NULL,
    -- JSON. It is text so that its bytes are kept. RabbitMQ would take no larger message.
    payload     text NOT NULL CONSTRAINT payload_fits_in_a_message CHECK (octet_length(payload) <= {largest}),

    -- Optional.
    id          text,
    channels    text[],
    traceparent text,

    -- Leave these to their defaults.
    position    bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    uid         uuid NOT NULL DEFAULT gen_random_uuid(),
    inserted_at timestamptz NOT NULL DEFAULT clock_timestamp()
-- Every row is soon deleted. Truncating would lock out inserts.
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000, vacuum_truncate = false);
