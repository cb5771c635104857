"""The bench check: listen (`sequence`), measure, judge, recommend, and print (`table`)."""
