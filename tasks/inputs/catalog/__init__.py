"""The catalog: the one place that knows where data lives. Imports nothing heavy."""
