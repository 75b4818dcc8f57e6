"""Images, tables, configs and result folders: one reader and one writer for each."""
