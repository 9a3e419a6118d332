"""Standard files that are not plain tables, each turned into one."""
