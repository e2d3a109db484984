"""The paper's QP as matrices: the policy, its expected cost and its constraints."""
