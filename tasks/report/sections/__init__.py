"""Until `map_layers.py` and `export_map.py` import the record."""
