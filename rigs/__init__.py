"""Set-ups and made-up data that the tests and the benchmarks share. The wheel leaves them out."""
