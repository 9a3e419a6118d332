"""Values that are no measurement: finding them, and replacing them from like days."""
