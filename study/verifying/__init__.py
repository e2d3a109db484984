"""`verify`: whether a loop meets each requirement in every case."""
