"""The paper's program as matrices: the policy, its expected cost and its constraints."""
