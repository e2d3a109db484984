"""Studies over the cases of [uncertainty]: each gives the worst of its answers."""
