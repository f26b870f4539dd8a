-- The trigger function that watches a table's column for a cache, if there is one.
CREATE FUNCTION cortado_watcher(watched regclass, cache text, key_column text) RETURNS regproc
LANGUAGE sql STABLE SET search_path FROM CURRENT AS $$
    SELECT tgfoid::regproc FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid
    WHERE tgrelid = $1 AND starts_with(proname, 'cortado_watch_')
        AND tgargs = convert_to($2, getdatabaseencoding()) || decode('00', 'hex')
            || convert_to($3, getdatabaseencoding()) || decode('00', 'hex')
    LIMIT 1
$$;

-- Has every change of a table invalidate, in a cache, the key that a column holds.
-- Calling it again adds only the triggers that are missing, and otherwise locks nothing.
CREATE FUNCTION cortado_watch(watched regclass, cache text, key_column text) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $watch$
DECLARE
    -- A statement that changes more rows clears the cache.
    most_rows constant integer := 1000;
    -- Each column gets a function of its own, whose plans Postgres can keep. Every step in it slows
    -- every write, so the usual case, one row that keeps its key, comes first.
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
    watcher regproc;
    id text;
    as_text text;
    is_by_row boolean;
    missing record;
BEGIN
    IF cache IS NULL OR cache = '' THEN
        RAISE 'cortado_watch needs the name of a cache' USING ERRCODE = 'invalid_parameter_value';
    END IF;
    IF NOT EXISTS (SELECT FROM pg_class WHERE oid = watched AND relkind IN ('r', 'p'))
        OR watched IN ('cortado_changes'::regclass, 'cortado_state'::regclass)
    THEN
        RAISE 'cortado_watch cannot watch %: give it an ordinary or partitioned table of your own', watched
            USING ERRCODE = 'wrong_object_type';
    END IF;
    -- JSON gives dates and times in ISO 8601, whatever the writer's DateStyle.
    SELECT CASE typcategory WHEN 'D' THEN '(to_jsonb(%s.%I) #>> ''{}'')' ELSE '%s.%I::text' END INTO as_text
    FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
    WHERE attrelid = watched AND attname = key_column AND attnum > 0 AND NOT attisdropped;
    IF NOT FOUND THEN
        RAISE '% has no column %', watched, quote_ident(key_column) USING ERRCODE = 'undefined_column';
    END IF;

    PERFORM pg_advisory_xact_lock(x'636f727461646f'::bigint);
    watcher := cortado_watcher(watched, cache, key_column);
    IF watcher IS NULL THEN
        id := left(replace(gen_random_uuid()::text, '-', ''), 12);
        -- It runs as this role, so that the table's writers need no right to the log.
        EXECUTE format(
            'CREATE FUNCTION %I() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER'
            ' SET search_path = pg_catalog, pg_temp AS %L',
            'cortado_watch_' || id,
            format(template, current_schema(), 'cortado_changes', id, format(as_text, 'r', key_column),
                format(as_text, 'OLD', key_column), format(as_text, 'NEW', key_column),
                most_rows, format(as_text, 'o', key_column)));
        watcher := ('cortado_watch_' || id)::regproc;
        EXECUTE format('REVOKE ALL ON FUNCTION %s FROM PUBLIC', watcher);
    END IF;

    -- A statement's trigger fires only for the table that it names. A row's fires by any route, and
    -- is copied to partitions that are made later.
    is_by_row := EXISTS (SELECT FROM pg_class WHERE oid = watched AND relkind = 'p')
        OR EXISTS (SELECT FROM pg_inherits WHERE watched IN (inhrelid, inhparent));
    FOR missing IN
        WITH RECURSIVE tables (id) AS (
            SELECT watched::oid UNION SELECT inhrelid FROM pg_inherits JOIN tables t ON inhparent = t.id
        )
        SELECT c.oid::regclass AS target, proname || '_' || kind.suffix AS name, kind.events, kind.level
        FROM tables t JOIN pg_class c ON c.oid = t.id JOIN pg_proc p ON p.oid = watcher
        CROSS JOIN LATERAL (VALUES
            ('insert', 'INSERT', 'REFERENCING NEW TABLE AS new_rows FOR EACH STATEMENT', NOT is_by_row),
            ('update', 'UPDATE', 'REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows FOR EACH STATEMENT', NOT is_by_row),
            ('delete', 'DELETE', 'REFERENCING OLD TABLE AS old_rows FOR EACH STATEMENT', NOT is_by_row),
            ('row', 'INSERT OR UPDATE OR DELETE', 'FOR EACH ROW', is_by_row AND (c.oid = watched OR NOT relispartition)),
            ('truncate', 'TRUNCATE', 'FOR EACH STATEMENT', relkind <> 'f')
        ) kind (suffix, events, level, is_wanted)
        WHERE kind.is_wanted
            AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgname = proname || '_' || kind.suffix)
    LOOP
        EXECUTE format('CREATE TRIGGER %I AFTER %s ON %s %s EXECUTE FUNCTION %s(%L, %L)',
            missing.name, missing.events, missing.target, missing.level, watcher, cache, key_column);
        -- Even under session_replication_role = replica, which migrations set.
        EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER %I', missing.target, missing.name);
    END LOOP;
    -- Nobody has heard of the writes until now. This also shows that the role may write the log.
    IF FOUND THEN
        PERFORM cortado_invalidate_all(cache);
    END IF;
END
$watch$;

-- Undoes cortado_watch, and says whether there was anything to undo.
CREATE FUNCTION cortado_unwatch(watched regclass, cache text, key_column text) RETURNS boolean
LANGUAGE plpgsql SET search_path FROM CURRENT SET client_min_messages = warning AS $$
DECLARE
    watcher regproc := cortado_watcher(watched, cache, key_column);
BEGIN
    IF watcher IS NOT NULL THEN
        EXECUTE format('DROP FUNCTION %s CASCADE', watcher);
    END IF;
    RETURN watcher IS NOT NULL;
END
$$;

