"""The reader of BEAST 2 XML."""
