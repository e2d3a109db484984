"""The kinds of control: what each does with a predicted state."""
