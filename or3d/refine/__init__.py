"""From a global placement to a legal, short one: FM, legalisation, detailed placement."""
