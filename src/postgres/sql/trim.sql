-- Deletes up to `most` rows that have been visible for a retention, and says whether more remain.
--
-- It goes by transaction, never by a row's time: a row of a long transaction is old when it appears.
-- It gives NULL if this role may not trim, or another is trimming, or the log has another version.
CREATE FUNCTION cortado_trim(retention interval, most integer DEFAULT 10000, version integer DEFAULT 1)
RETURNS boolean
LANGUAGE plpgsql STRICT SET search_path FROM CURRENT SET row_security = off SET enable_seqscan = off SET jit = off AS $$
DECLARE
    state cortado_state;
    oldest xid8;
    deleted bigint;
    latest xid8;
BEGIN
    IF current_setting('transaction_read_only')::boolean
        OR NOT has_table_privilege('cortado_changes', 'DELETE')
        OR NOT has_table_privilege('cortado_state', 'UPDATE')
        OR NOT pg_try_advisory_xact_lock(x'636f727461646f'::bigint + 1)
    THEN
        RETURN NULL;
    END IF;
    IF EXISTS (SELECT FROM cortado_state s WHERE s.version <> cortado_trim.version) THEN
        RETURN NULL;
    END IF;

    oldest := pg_snapshot_xmin(pg_current_snapshot());
    IF (SELECT count(*) FROM cortado_state) <> 1 THEN
        DELETE FROM cortado_state WHERE true;
        INSERT INTO cortado_state VALUES (1, oldest, clock_timestamp(), '0', '0', 0);
    END IF;
    SELECT * INTO state FROM cortado_state;
    IF state.mark > oldest OR state.marked_at > clock_timestamp() THEN
        -- The row was restored from another server, or the clock was set back.
        UPDATE cortado_state SET mark = oldest, marked_at = clock_timestamp(), trim_below = '0',
            last_trimmed = CASE WHEN last_trimmed < oldest THEN last_trimmed ELSE '0' END
        WHERE true;
        RETURN false;
    END IF;
    IF clock_timestamp() - state.marked_at >= retention THEN
        UPDATE cortado_state SET trim_below = mark, mark = oldest, marked_at = clock_timestamp() WHERE true
        RETURNING * INTO state;
    END IF;

    WITH gone AS (
        DELETE FROM cortado_changes WHERE ctid = ANY (ARRAY(
            SELECT ctid FROM cortado_changes
            WHERE xid >= state.last_trimmed AND xid < state.trim_below ORDER BY xid LIMIT most))
        RETURNING xid
    )
    SELECT count(*), max(xid) INTO deleted, latest FROM gone;
    IF deleted > 0 THEN
        UPDATE cortado_state SET last_trimmed = latest, trims = trims + 1 WHERE true;
    END IF;
    RETURN deleted >= most;
END
$$;

