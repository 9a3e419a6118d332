"""The report: a page for each feeder, and over all of them a ranking, `needs.csv` and a workbook."""
