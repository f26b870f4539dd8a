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

