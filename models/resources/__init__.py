"""Real DERs: what each kind can do, what it is worth, and several operated together."""
