"""What every model of a network offers, and the types that they share."""
