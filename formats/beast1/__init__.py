"""The reader of BEAST 1 and BEAST X XML."""
