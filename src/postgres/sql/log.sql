-- A row becomes visible when its transaction commits, together with the data that it is about.
CREATE TABLE cortado_changes (
    xid xid8 NOT NULL DEFAULT pg_current_xact_id(),
    cache text NOT NULL,
    kind text NOT NULL, -- key, tag or all
    subject text
);
CREATE INDEX cortado_changes_xid ON cortado_changes (xid);

-- It has one row. Restores and test suites add or delete rows, which cortado_trim repairs.
CREATE TABLE cortado_state (
    version integer NOT NULL,
    -- The oldest transaction that was running at `marked_at`.
    mark xid8 NOT NULL,
    marked_at timestamptz NOT NULL,
    -- The mark before that one. The rows of earlier transactions may be deleted.
    trim_below xid8 NOT NULL,
    -- The latest transaction that has lost rows, and how many times rows were deleted.
    last_trimmed xid8 NOT NULL,
    trims bigint NOT NULL,
    -- Tells readers that the row was replaced.
    id uuid NOT NULL DEFAULT gen_random_uuid()
);
INSERT INTO cortado_state VALUES (1, pg_snapshot_xmin(pg_current_snapshot()), clock_timestamp(), '0', '0', 0);
GRANT SELECT ON cortado_state TO PUBLIC;

-- A publication of all tables refuses updates and deletes in one that has no key.
ALTER TABLE cortado_changes REPLICA IDENTITY FULL;
ALTER TABLE cortado_state REPLICA IDENTITY FULL;

CREATE FUNCTION cortado_invalidate(cache text, key text) RETURNS void
LANGUAGE sql BEGIN ATOMIC
    INSERT INTO cortado_changes (cache, kind, subject) SELECT $1, 'key', $2 WHERE $2 IS NOT NULL;
END;

CREATE FUNCTION cortado_invalidate_tag(cache text, tag text) RETURNS void
LANGUAGE sql BEGIN ATOMIC
    INSERT INTO cortado_changes (cache, kind, subject) SELECT $1, 'tag', $2 WHERE $2 IS NOT NULL;
END;

CREATE FUNCTION cortado_invalidate_all(cache text) RETURNS void
LANGUAGE sql BEGIN ATOMIC
    INSERT INTO cortado_changes (cache, kind) VALUES ($1, 'all');
END;

