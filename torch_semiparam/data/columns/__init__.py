"""Single columns, for every stage: their types, gaps, levels and roles."""
