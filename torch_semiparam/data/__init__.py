"""Files and frames to checked rows."""
