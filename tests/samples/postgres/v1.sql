-- Version 1 of cortado's log of changes. It is one statement, and may be run again.
DO $install$
DECLARE
    old_path text := current_setting('search_path');
    home name;
    installed integer;
    is_locked boolean;
BEGIN

IF current_setting('server_version_num')::integer < 150000 THEN
    RAISE 'cortado needs Postgres 15 or later' USING ERRCODE = 'CO001';
END IF;

-- It looks before it locks, so that an installed log waits for nobody.
FOREACH is_locked IN ARRAY '{false, true}'::boolean[] LOOP
    IF is_locked THEN
        -- Instances that start together take turns. The number is "cortado" in ASCII.
        PERFORM pg_advisory_xact_lock(x'636f727461646f'::bigint);
    END IF;
    SELECT nspname INTO home
    FROM pg_catalog.pg_class JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
    WHERE relname = 'cortado_state' AND nspname = ANY (current_schemas(false))
    ORDER BY array_position(current_schemas(false), nspname);
    CONTINUE WHEN NOT FOUND;

    EXECUTE format('SELECT max(version) FROM %I.cortado_state', home) INTO installed;
    IF installed <> 1 THEN
        RAISE 'the log of changes has version %, and this cortado knows version 1', installed
            USING ERRCODE = 'CO001';
    ELSIF to_regclass(format('%I.cortado_changes', home)) IS NULL THEN
        RAISE 'cortado_changes was dropped: call cortado_uninstall(), and then install and watch again'
            USING ERRCODE = 'object_not_in_prerequisite_state';
    END IF;
    RETURN;
END LOOP;

IF current_schema() IS NULL THEN
    RAISE 'no schema on the search_path exists and may be used' USING ERRCODE = 'invalid_schema_name';
END IF;
-- The functions keep this path, so that no caller's own objects can stand in for ours.
PERFORM set_config('search_path', format('%I, pg_temp', current_schema()), true);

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

-- Makes a trigger function that logs the keys in a column of this type.
CREATE FUNCTION cortado_new_watcher(key_column text, key_type regtype) RETURNS regproc
LANGUAGE plpgsql SET search_path FROM CURRENT AS $watcher$
DECLARE
    -- A statement that changes more rows clears the cache.
    most_rows constant integer := 1000;
    -- Each column gets a function of its own, whose plans Postgres can keep. Every step in it slows
    -- every write, so the usual case, one row that keeps its key, comes first.
    -- It takes the log's schema and name, an id, the key of r, OLD and NEW, most_rows, and the key of o.
    template constant text := $template$
        DECLARE
            old_key text;
            new_key text;
            keys text[];
            seen bigint;
        BEGIN
            IF TG_LEVEL = 'ROW' THEN
                seen := set_config('cortado.rows_%3$s',
                    (coalesce(nullif(current_setting('cortado.rows_%3$s', true), '')::bigint, 0) + 1)::text, true);
            END IF;
            -- No write belongs in this block, where each would take a transaction id of its own.
            BEGIN
                IF seen <= %7$s THEN
                    old_key := %5$s;
                    new_key := %6$s;
                ELSIF seen IS NULL AND TG_OP = 'UPDATE' THEN
                    SELECT %8$s, %4$s INTO STRICT old_key, new_key FROM old_rows o, new_rows r;
                END IF;
            EXCEPTION WHEN too_many_rows OR no_data_found OR undefined_column OR datatype_mismatch THEN
                old_key := NULL;
            END;
            IF old_key = new_key THEN
                INSERT INTO %1$I.%2$I (cache, kind, subject) VALUES (TG_ARGV[0], 'key', new_key);
                RETURN NULL;
            ELSIF seen > %7$s + 1 THEN
                -- A transaction's rows appear together, so its one clear covers this row.
                RETURN NULL;
            END IF;

            BEGIN
                IF seen <= %7$s THEN
                    keys := ARRAY[%5$s, %6$s];
                ELSIF seen IS NOT NULL THEN
                    keys := NULL;
                ELSIF TG_OP = 'UPDATE' THEN
                    keys := ARRAY(SELECT %4$s FROM old_rows r UNION ALL SELECT %4$s FROM new_rows r LIMIT 2 * %7$s + 1);
                ELSIF TG_OP = 'INSERT' THEN
                    keys := ARRAY(SELECT %4$s FROM new_rows r LIMIT %7$s + 1);
                ELSIF TG_OP = 'DELETE' THEN
                    keys := ARRAY(SELECT %4$s FROM old_rows r LIMIT %7$s + 1);
                END IF;
            EXCEPTION WHEN undefined_column OR datatype_mismatch THEN
                -- A migration must neither fail the writers nor leave the cache stale.
                RAISE WARNING 'cortado: the key column of %% has changed, so each write clears the cache %%', TG_TABLE_NAME, TG_ARGV[0]
                    USING HINT = 'Call cortado_unwatch for the old column, and cortado_watch for the new.';
            END;
            IF cardinality(keys) <= %7$s * (1 + (TG_OP = 'UPDATE')::integer) THEN
                INSERT INTO %1$I.%2$I (cache, kind, subject)
                SELECT DISTINCT TG_ARGV[0], 'key', key FROM unnest(keys) key WHERE key IS NOT NULL;
            ELSE
                INSERT INTO %1$I.%2$I (cache, kind) VALUES (TG_ARGV[0], 'all');
            END IF;
            RETURN NULL;
        END
    $template$;
    id text := left(replace(gen_random_uuid()::text, '-', ''), 12);
    as_text text;
    settings text;
BEGIN
    -- JSON gives dates and times in ISO 8601. No key's text may depend on its writer's settings, but
    -- each that is fixed costs time, so the usual types do without.
    SELECT CASE typcategory WHEN 'D' THEN '(to_jsonb(%s.%I) #>> ''{}'')' ELSE '%s.%I::text' END,
        CASE WHEN typcategory IN ('B', 'E', 'S')
            OR typoutput::text IN ('int2out', 'int4out', 'int8out', 'numeric_out', 'uuid_out') THEN ''
        ELSE 'SET TimeZone = UTC SET DateStyle = ISO SET IntervalStyle = iso_8601'
            ' SET bytea_output = hex SET extra_float_digits = 1' END
    INTO as_text, settings FROM pg_type WHERE oid = key_type;
    -- It runs as its owner, so that the table's writers need no right to the log.
    EXECUTE format(
        'CREATE FUNCTION %I() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER'
        ' SET search_path = pg_catalog, pg_temp %s AS %L',
        'cortado_watch_' || id, settings,
        format(template, current_schema(), 'cortado_changes', id, format(as_text, 'r', key_column),
            format(as_text, 'OLD', key_column), format(as_text, 'NEW', key_column),
            most_rows, format(as_text, 'o', key_column)));
    EXECUTE format('REVOKE ALL ON FUNCTION %I FROM PUBLIC', 'cortado_watch_' || id);
    RETURN ('cortado_watch_' || id)::regproc;
END
$watcher$;

-- The trigger function that watches a table's column for a cache, if there is one.
CREATE FUNCTION cortado_watcher(watched regclass, cache text, key_column text) RETURNS regproc
LANGUAGE sql STABLE SET search_path FROM CURRENT AS $$
    SELECT tgfoid::regproc FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid
    WHERE tgrelid = $1 AND starts_with(proname, 'cortado_watch_')
        AND tgargs = convert_to($2, getdatabaseencoding()) || decode('00', 'hex')
            || convert_to($3, getdatabaseencoding()) || decode('00', 'hex')
    LIMIT 1
$$;

-- A table, and its partitions and children at any depth.
CREATE FUNCTION cortado_tables(watched regclass) RETURNS SETOF oid
LANGUAGE sql STABLE SET search_path FROM CURRENT AS $$
    WITH RECURSIVE tables (id) AS (
        SELECT $1::oid UNION SELECT inhrelid FROM pg_inherits JOIN tables t ON inhparent = t.id
    )
    SELECT id FROM tables
$$;

-- The triggers of a watcher that those tables lack, or have but do not always fire.
CREATE FUNCTION cortado_missing(watched regclass, watcher regproc)
RETURNS TABLE (target regclass, name text, events text, level text, is_present boolean)
LANGUAGE sql STABLE SET search_path FROM CURRENT AS $$
    SELECT c.oid::regclass, proname || '_' || kind.suffix, kind.events, kind.level, t.oid IS NOT NULL
    FROM cortado_tables($1) id JOIN pg_class c ON c.oid = id JOIN pg_proc p ON p.oid = $2
    -- A statement's trigger fires only for the table that it names. A row's fires by any route, and
    -- is copied to partitions that are made later.
    CROSS JOIN (SELECT EXISTS (SELECT FROM pg_class WHERE oid = $1 AND relkind = 'p')
        OR EXISTS (SELECT FROM pg_inherits WHERE $1 IN (inhrelid, inhparent))) route (is_by_row)
    CROSS JOIN LATERAL (VALUES
        ('insert', 'INSERT', 'REFERENCING NEW TABLE AS new_rows FOR EACH STATEMENT', NOT is_by_row),
        ('update', 'UPDATE', 'REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows FOR EACH STATEMENT', NOT is_by_row),
        ('delete', 'DELETE', 'REFERENCING OLD TABLE AS old_rows FOR EACH STATEMENT', NOT is_by_row),
        ('row', 'INSERT OR UPDATE OR DELETE', 'FOR EACH ROW', is_by_row AND (c.oid = $1 OR NOT relispartition)),
        ('truncate', 'TRUNCATE', 'FOR EACH STATEMENT', relkind <> 'f')
    ) kind (suffix, events, level, is_wanted)
    LEFT JOIN pg_trigger t ON tgrelid = c.oid AND tgname = proname || '_' || kind.suffix
    WHERE coalesce(tgenabled <> 'A', kind.is_wanted)
$$;

-- Has every change of a table invalidate, in a cache, the key that a column holds.
-- Calling it again repairs what is missing, and otherwise locks nothing.
CREATE FUNCTION cortado_watch(watched regclass, cache text, key_column text) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    owner regrole;
    key_type regtype;
    watcher regproc;
    missing record;
BEGIN
    IF cache IS NULL OR cache = '' THEN
        RAISE 'cortado_watch needs the name of a cache' USING ERRCODE = 'invalid_parameter_value';
    END IF;
    SELECT relowner INTO owner FROM pg_class WHERE oid = watched AND relkind IN ('r', 'p');
    IF NOT FOUND OR watched IN ('cortado_changes'::regclass, 'cortado_state'::regclass) THEN
        RAISE 'cortado_watch cannot watch %: give it an ordinary or partitioned table of your own', watched
            USING ERRCODE = 'wrong_object_type';
    END IF;
    SELECT atttypid INTO key_type FROM pg_attribute
    WHERE attrelid = watched AND attname = key_column AND attnum > 0 AND NOT attisdropped;
    IF NOT FOUND THEN
        RAISE '% has no column %', watched, quote_ident(key_column) USING ERRCODE = 'undefined_column';
    END IF;

    -- A table's owner decides what a cast of its column runs, so the function must have no more rights
    -- than that role. The role also needs the function to add a partition.
    IF NOT has_schema_privilege(owner, current_schema(), 'USAGE') THEN
        EXECUTE format('GRANT USAGE ON SCHEMA %I TO %s', current_schema(), owner);
    END IF;
    IF NOT has_table_privilege(owner, 'cortado_changes', 'INSERT') THEN
        EXECUTE format('GRANT INSERT ON cortado_changes TO %s', owner);
    END IF;
    -- A GRANT that may not be given is only a warning.
    IF NOT (has_schema_privilege(owner, current_schema(), 'USAGE') AND has_table_privilege(owner, 'cortado_changes', 'INSERT')) THEN
        RAISE '%, which owns %, needs INSERT on cortado_changes and USAGE on its schema', owner, watched
            USING ERRCODE = 'insufficient_privilege';
    END IF;

    watcher := cortado_watcher(watched, cache, key_column);
    IF EXISTS (SELECT FROM pg_proc WHERE oid = watcher AND proowner = owner)
        AND NOT EXISTS (SELECT FROM cortado_missing(watched, watcher))
    THEN
        RETURN;
    END IF;
    -- CREATE TRIGGER takes this lock anyway. Taken now, it makes callers take turns.
    EXECUTE format('LOCK TABLE %s IN SHARE ROW EXCLUSIVE MODE', watched);
    watcher := coalesce(cortado_watcher(watched, cache, key_column), cortado_new_watcher(key_column, key_type));
    EXECUTE format('ALTER FUNCTION %s OWNER TO %s', watcher, owner);
    FOR missing IN SELECT * FROM cortado_missing(watched, watcher) LOOP
        IF NOT missing.is_present THEN
            EXECUTE format('CREATE TRIGGER %I AFTER %s ON %s %s EXECUTE FUNCTION %s(%L, %L)',
                missing.name, missing.events, missing.target, missing.level, watcher, cache, key_column);
        END IF;
        -- Even under session_replication_role = replica, which migrations set.
        EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER %I', missing.target, missing.name);
    END LOOP;
    -- Nobody has heard of the writes until now.
    IF FOUND THEN
        PERFORM cortado_invalidate_all(cache);
    END IF;
END
$$;

-- Undoes cortado_watch, and says whether there was anything to undo.
CREATE FUNCTION cortado_unwatch(watched regclass, cache text, key_column text) RETURNS boolean
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    watcher regproc := cortado_watcher(watched, cache, key_column);
    own record;
BEGIN
    FOR own IN
        SELECT tgname, tgrelid::regclass AS target FROM pg_trigger
        WHERE tgfoid = watcher AND tgparentid = 0 AND tgrelid IN (SELECT cortado_tables(watched))
    LOOP
        EXECUTE format('DROP TRIGGER %I ON %s', own.tgname, own.target);
    END LOOP;
    -- A detached partition shares the function with its former parent.
    IF watcher IS NOT NULL AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgfoid = watcher) THEN
        EXECUTE format('DROP FUNCTION %s', watcher);
    END IF;
    RETURN watcher IS NOT NULL;
END
$$;

-- Removes every trigger, the log and these functions, for a migration that is undone.
CREATE FUNCTION cortado_uninstall() RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT SET client_min_messages = warning AS $$
DECLARE
    watcher regproc;
BEGIN
    FOR watcher IN
        SELECT p.oid FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace
        WHERE nspname = current_schema() AND proname ~ '^cortado_watch_[0-9a-f]{12}$'
    LOOP
        EXECUTE format('DROP FUNCTION %s CASCADE', watcher);
    END LOOP;
    DROP FUNCTION IF EXISTS cortado_invalidate, cortado_invalidate_tag, cortado_invalidate_all, cortado_poll,
        cortado_trim, cortado_new_watcher, cortado_watcher, cortado_tables, cortado_missing, cortado_watch,
        cortado_unwatch, cortado_uninstall;
    DROP TABLE IF EXISTS cortado_changes, cortado_state;
END
$$;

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

PERFORM set_config('search_path', old_path, true);

END
$install$;
