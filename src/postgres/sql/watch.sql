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

