"""The check of a bench, which `command` takes through these steps.

`examine` runs the bench, while `sequence` leads the fusion center through its stages and `hosts`
times the links. `measure` turns what was heard into `findings`. `diagnose`, `recommend` and `judge`
make rows and advice of those, `table` prints them, and `files` and `twin` save them.
"""
