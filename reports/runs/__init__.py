"""What a run's report and its live page both show of its steps."""
