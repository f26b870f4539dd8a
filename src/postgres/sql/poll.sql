-- Gives what has committed since a cursor, and the next cursor.
--
-- Transactions commit out of order, so a cursor is a snapshot: the first transaction id that it had
-- not reached, and the earlier ones that were still running. A poll reads the rows of those that have
-- ended since. So a long transaction delays nobody else's rows.
--
-- `since` is the last cursor or empty, and `caches` is names with commas between, all in hexadecimal.
-- A row with no cache is for all of them. One has the kind `end`, or `part` if more must be read
-- at once, and the next cursor as its subject.
CREATE FUNCTION cortado_poll(version integer, since text, caches text, most integer)
RETURNS TABLE (kind text, cache text, subject text)
LANGUAGE plpgsql SET search_path FROM CURRENT
-- A policy that would hide rows must be an error.
SET row_security = off
-- A plan is kept while the log grows from nothing, so it must not depend on the size.
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off
AS $$
DECLARE
    -- About a tenth of a second of asking a replica for their states.
    most_ids constant bigint := 200000;
    -- Longer than any key that an index can hold.
    longest_subject constant integer := 4096;
    last text[] := string_to_array(convert_from(decode(since, 'hex'), 'UTF8'), '|');
    snapshot pg_snapshot := pg_current_snapshot();
    oldest xid8 := pg_snapshot_xmin(snapshot);
    unreached xid8 := pg_snapshot_xmax(snapshot);
    running xid8[] := ARRAY(SELECT pg_snapshot_xip(snapshot));
    was_server text := last[1];
    was_trims text := last[2];
    was_unreached xid8 := last[3];
    was_running xid8[] := last[4];
    ended xid8[];
    server text;
    state record;
    gap text;
BEGIN
    SELECT max(s.version) AS version, string_agg(s.id::text, ',') AS id INTO state FROM cortado_state s;
    IF state.version <> version THEN
        RAISE 'the log of changes has version %, and this cortado knows version %', state.version, version
            USING ERRCODE = 'CO001';
    END IF;

    -- The lock keeps the log from being truncated between here and the scan.
    PERFORM FROM cortado_changes LIMIT 0;
    -- Transaction ids may be used again after any of these changes. When one backend crashes the
    -- server's start time stays, but its statistics are reset.
    server := concat_ws(' ', extract(epoch FROM pg_postmaster_start_time()),
        extract(epoch FROM pg_stat_get_bgwriter_stat_reset_time()),
        (SELECT oid FROM pg_database WHERE datname = current_database()), pg_relation_filenode('cortado_changes'),
        state.id);
    IF was_server <> server OR was_unreached > unreached THEN
        gap := 'Postgres has restarted, failed over or been restored, or the log was made anew';
    END IF;
    IF gap IS NOT NULL OR was_unreached IS NULL THEN
        was_trims := NULL;
        was_unreached := CASE WHEN pg_is_in_recovery() THEN oldest ELSE unreached END;
        was_running := '{}';
    END IF;

    kind := 'end';
    -- A replica's snapshot does not list what is running, so each id must be asked about. One that
    -- has ended by now is visible to the statements below. The snapshot may be from just before a promotion.
    IF pg_is_in_recovery() OR (oldest < unreached AND cardinality(running) = 0) THEN
        IF unreached::text::bigint - greatest(was_unreached, oldest)::text::bigint > most_ids THEN
            unreached := (greatest(was_unreached, oldest)::text::bigint + most_ids)::text::xid8;
            kind := 'part';
        END IF;
        running := ARRAY(
            SELECT id FROM (
                SELECT unnest(was_running) UNION ALL
                SELECT generate_series(greatest(was_unreached, oldest)::text::bigint, unreached::text::bigint - 1)::text::xid8
            ) ids (id)
            WHERE id >= oldest AND pg_xact_status(id) = 'in progress');
    END IF;
    ended := ARRAY(SELECT unnest(was_running) EXCEPT SELECT unnest(running));

    IF was_unreached < unreached OR cardinality(ended) > 0 THEN
        RETURN QUERY
        WITH found AS MATERIALIZED (
            SELECT c.kind, c.cache, c.subject FROM cortado_changes c WHERE c.xid = ANY (ended)
            UNION ALL
            SELECT c.kind, c.cache, c.subject FROM cortado_changes c
            WHERE c.xid >= was_unreached AND c.xid < unreached AND c.xid <> ALL (running)
            LIMIT 10 * most + 1
        ), counted AS MATERIALIZED (
            SELECT f.cache, count(*) AS changes,
                count(*) > most OR bool_or(f.kind = 'all' OR octet_length(f.subject) > longest_subject
                    -- Such a database holds any bytes, and those that are not UTF-8 would fail every poll.
                    OR getdatabaseencoding() = 'SQL_ASCII' AND f.subject ~ '[^ -~]') AS clears,
                encode(convert_to(f.cache, 'UTF8'), 'hex') = ANY (string_to_array(caches, ',')) AS is_wanted
            FROM found f GROUP BY f.cache
        )
        SELECT 'all', NULL, NULL FROM counted HAVING sum(changes) > 10 * most
        UNION ALL
        SELECT 'all', c.cache, NULL FROM counted c WHERE c.is_wanted AND c.clears
        UNION ALL
        SELECT f.kind, f.cache, f.subject FROM found f
        WHERE (SELECT sum(changes) FROM counted) <= 10 * most
            AND f.cache IN (SELECT c.cache FROM counted c WHERE c.is_wanted AND NOT c.clears);
    END IF;

    -- After the scan, so that a trim which overlapped it is seen.
    SELECT coalesce(max(s.trims), 0) AS trims, max(s.last_trimmed) AS last_trimmed INTO state FROM cortado_state s;
    IF state.trims::text <> was_trims
        AND (state.last_trimmed >= was_unreached OR state.last_trimmed >= ANY (was_running))
    THEN
        gap := 'the log was trimmed before it was read';
    END IF;

    subject := concat_ws('|', server, state.trims, unreached, running);
    RETURN NEXT;
    IF gap IS NOT NULL THEN
        kind := 'gap';
        subject := gap;
        RETURN NEXT;
    END IF;
END
$$;

