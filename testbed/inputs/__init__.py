"""Files as people save them: text in any usual encoding, tables of numbers, source series."""
