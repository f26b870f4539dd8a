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

