"""The border with OpenDB: read, fold, write, legalise."""
