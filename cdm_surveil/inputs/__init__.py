"""Files as people save them: text, tables, YAML and archives."""
