"""The wires that are designed for a feeder: its equipment, the offers from the table, and the project."""
