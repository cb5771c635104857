"""Run directories: filling, reading, scoring and exporting them."""
