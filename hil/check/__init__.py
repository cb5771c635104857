"""The bench check: listen (`session`), measure, judge, recommend, and print (`table`)."""
