"""Load as a function of the weather, and the years of a given severity."""
