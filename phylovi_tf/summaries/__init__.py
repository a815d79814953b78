"""Statistics of draws: diagnostics, clade supports and summary trees."""
