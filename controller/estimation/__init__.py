"""From measurements and the ledger to the state at which a plan will start."""
