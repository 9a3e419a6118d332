"""Names that a page, a spreadsheet or a path would take for something else."""

TAG, FORMULA, ODD = "</script><script>alert(1)</script><img src=x>", "=1+1", "=a & b #1 %20"
