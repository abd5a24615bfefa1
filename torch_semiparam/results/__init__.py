"""The result: tables, effects, plots and saving."""
