PERFORM set_config('search_path', old_path, true);

END
$install$;
