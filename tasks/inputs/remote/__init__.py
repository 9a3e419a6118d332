"""Object storage. Everything else works on files, in a cache folder that mirrors the buckets."""
