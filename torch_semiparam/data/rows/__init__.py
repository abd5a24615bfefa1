"""Where the rows are held while they are checked: in memory or on disk."""
