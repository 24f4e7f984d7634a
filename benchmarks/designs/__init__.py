"""Where the designs come from: a folder of them, an ORFS checkout, or a generator."""
