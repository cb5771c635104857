"""`testbed check`, which measures a bench and advises on its settings. It starts in `command`.

`examine` runs the bench, while `sequence` leads the fusion center through its stages and `hosts`
times the links. `measure` turns what was heard into `findings`. `diagnose`, `recommend` and `judge`
make rows and advice of the findings, `table` prints the rows, and `files` and `twin` save them all.
"""
