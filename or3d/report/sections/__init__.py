"""The sections that placed, evaluated and finished results share."""
