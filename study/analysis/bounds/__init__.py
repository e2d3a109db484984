"""What the links and the sensors add to the lower bound."""
