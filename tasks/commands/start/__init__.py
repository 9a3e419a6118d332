"""`lmv init`: a new study's folder, and a first catalog for a user's own files."""
