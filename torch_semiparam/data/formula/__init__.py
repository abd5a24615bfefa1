"""The second stage: a formula and a table's columns to a design."""
