"""The least DER that holds every limit: programs on the limits' slopes, accepted only by the exact power flow."""
