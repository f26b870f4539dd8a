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

