"""What guides the splitting towards failure. It decides the effort, and causes no bias."""
