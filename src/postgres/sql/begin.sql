-- Version 1 of cortado's log of changes. It is one statement, and may be run again.
DO $install$
DECLARE
    old_path text := current_setting('search_path');
    home name;
    installed integer;
BEGIN

IF current_setting('server_version_num')::integer < 150000 THEN
    RAISE 'cortado needs Postgres 15 or later' USING ERRCODE = 'CO001';
END IF;

-- Instances that start together take turns. The number is "cortado" in ASCII.
PERFORM pg_advisory_xact_lock(x'636f727461646f'::bigint);

SELECT nspname INTO home
FROM pg_catalog.pg_class JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
WHERE relname = 'cortado_state' AND nspname = ANY (current_schemas(false))
ORDER BY array_position(current_schemas(false), nspname);
IF FOUND THEN
    EXECUTE format('SELECT version FROM %I.cortado_state', home) INTO installed;
    IF installed = 1 THEN
        RETURN;
    END IF;
    RAISE 'the log of changes has version %, and this cortado knows version 1', installed
        USING ERRCODE = 'CO001';
END IF;

IF current_schema() IS NULL THEN
    RAISE 'no schema on the search_path exists and may be used' USING ERRCODE = 'invalid_schema_name';
END IF;
-- The functions keep this path, so that no caller's own objects can stand in for ours.
PERFORM set_config('search_path', format('%I, pg_temp', current_schema()), true);

