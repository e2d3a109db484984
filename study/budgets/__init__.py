"""`budget`: the poorest link on which a controller still meets a cost."""
