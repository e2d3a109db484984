"""A loop's verdict, and the exact model of a linear loop on which it may rest."""
