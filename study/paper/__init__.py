"""The paper's figures, simulated again."""
