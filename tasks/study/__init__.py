"""What the stages work from: their table, the case and its variants, cubes, figures and needs."""
