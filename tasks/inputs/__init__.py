"""From files to data: the catalog, tables, series, networks and loads."""
